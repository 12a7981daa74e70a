//! How many bytes a thread has allocated and freed.
//!
//! The fast paths count nothing, but they move a list's top. So a slow path compares the length of a
//! list with what it was last time, and books the difference. A pop and a push in between cancel out,
//! unless the feature `hit-counters` has counted the pop.

use super::thread_cache::{Entered, ThreadCache};
use crate::size_class::{CLASS_COUNT, Class};
use crate::sync::AtomicU64;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

/// Blocks of a class, or large ones. They are counted apart, as the second tell what is in use.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Small,
    Large,
}

/// Bytes of each [`Kind`].
#[derive(Clone, Copy)]
pub(crate) struct Flow {
    allocated: [u64; 2],
    freed: [u64; 2],
}

impl Flow {
    pub(super) const NONE: Self = Self {
        allocated: [0; 2],
        freed: [0; 2],
    };

    pub(super) fn add(&mut self, other: Self) {
        for kind in 0..2 {
            self.allocated[kind] = self.allocated[kind].wrapping_add(other.allocated[kind]);
            self.freed[kind] = self.freed[kind].wrapping_add(other.freed[kind]);
        }
    }

    pub(crate) fn allocated(&self) -> u64 {
        self.allocated[0].wrapping_add(self.allocated[1])
    }

    pub(crate) fn freed(&self) -> u64 {
        self.freed[0].wrapping_add(self.freed[1])
    }

    /// Below zero for a thread that frees what others allocate.
    pub(crate) fn balance(&self) -> i64 {
        self.allocated().wrapping_sub(self.freed()).cast_signed()
    }

    pub(crate) fn live_large(&self) -> usize {
        let kind = Kind::Large as usize;
        let balance = self.allocated[kind].wrapping_sub(self.freed[kind]);
        balance.cast_signed().try_into().unwrap_or(0)
    }
}

pub(super) struct Counters {
    allocated: [AtomicU64; 2],
    freed: [AtomicU64; 2],
}

impl Counters {
    const fn new() -> Self {
        Self {
            allocated: [const { AtomicU64::new(0) }; 2],
            freed: [const { AtomicU64::new(0) }; 2],
        }
    }

    #[inline]
    pub(super) fn read(&self) -> Flow {
        let read = |[small, large]: &[AtomicU64; 2]| [small.load(Relaxed), large.load(Relaxed)];
        Flow {
            allocated: read(&self.allocated),
            freed: read(&self.freed),
        }
    }
}

/// For all threads that have no cache.
pub(super) static UNCACHED: Counters = Counters::new();

/// Only its thread writes it, but for [`collected`](Self::collected).
pub(super) struct Tally {
    pub(super) counters: Counters,
    /// The balance at the last reset, and the highest that was seen before a free since. Both are signed.
    floor: AtomicU64,
    peak: AtomicU64,
    /// What each list's length would be, had no fast path run since it was last booked.
    lengths: [AtomicI32; CLASS_COUNT],
    #[cfg(feature = "hit-counters")]
    hits: [AtomicU64; CLASS_COUNT],
}

#[inline]
fn add(counter: &AtomicU64, bytes: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(bytes), Relaxed);
}

impl Tally {
    pub(super) const fn new() -> Self {
        Self {
            counters: Counters::new(),
            floor: AtomicU64::new(0),
            peak: AtomicU64::new(0),
            lengths: [const { AtomicI32::new(0) }; CLASS_COUNT],
            #[cfg(feature = "hit-counters")]
            hits: [const { AtomicU64::new(0) }; CLASS_COUNT],
        }
    }

    #[inline]
    fn note_peak(&self) {
        let balance = self.counters.read().balance();
        if balance > self.peak.load(Relaxed).cast_signed() {
            self.peak.store(balance.cast_unsigned(), Relaxed);
        }
    }

    #[inline]
    pub(super) fn allocate(&self, kind: Kind, bytes: u64) {
        add(&self.counters.allocated[kind as usize], bytes);
    }

    #[inline]
    pub(super) fn free(&self, kind: Kind, bytes: u64) {
        self.note_peak();
        add(&self.counters.freed[kind as usize], bytes);
    }

    /// A collector has taken blocks off a list. It holds the lock that the owner's next slow path takes.
    pub(super) fn collected(&self, class: Class, blocks: usize) {
        let length = &self.lengths[class.index()];
        length.store(length.load(Relaxed) - blocks as i32, Relaxed);
    }
}

/// Counts a block that did not come off a list.
#[inline]
pub(crate) fn count_allocation(own: Option<&ThreadCache>, kind: Kind, bytes: usize) {
    match own {
        Some(cache) => cache.shared.tally.allocate(kind, bytes as u64),
        None => _ = UNCACHED.allocated[kind as usize].fetch_add(bytes as u64, Relaxed),
    }
}

/// Counts a block that does not go on a list.
#[inline]
pub(crate) fn count_free(own: Option<&ThreadCache>, kind: Kind, bytes: usize) {
    match own {
        Some(cache) => cache.shared.tally.free(kind, bytes as u64),
        None => _ = UNCACHED.freed[kind as usize].fetch_add(bytes as u64, Relaxed),
    }
}

impl ThreadCache {
    /// Books what the fast paths did to a list of `length`, which the caller makes `new_length` long.
    #[inline]
    pub(super) fn book(&self, class: Class, length: usize, new_length: usize) {
        let (tally, size) = (&self.shared.tally, class.size() as u64);
        let booked = &tally.lengths[class.index()];
        let rise = length as i64 - i64::from(booked.load(Relaxed));
        booked.store(new_length as i32, Relaxed);
        let pops = (-rise).max(0);
        #[cfg(feature = "hit-counters")]
        let pops = {
            let (hits, booked) = (self.shared.lists.hits(class), &tally.hits[class.index()]);
            let new_hits = hits - booked.load(Relaxed);
            booked.store(hits, Relaxed);
            pops.max(new_hits as i64)
        };
        // Pops and pushes that cancel out must not raise the peak.
        if pops + rise > 0 {
            tally.free(Kind::Small, (pops + rise) as u64 * size);
        }
        tally.allocate(Kind::Small, pops as u64 * size);
    }

    /// An empty list gets `count` blocks, and the last is handed out at once, which is not a hit.
    #[inline]
    pub(super) fn book_refill(&self, class: Class, count: usize) {
        self.book(class, 0, count.saturating_sub(1));
        (self.shared.tally).allocate(Kind::Small, (count.min(1) * class.size()) as u64);
    }

    pub(super) fn book_lists(&self) {
        for class in self.classes() {
            let length = self.list(class).len();
            self.book(class, length, length);
        }
    }
}

impl Entered<'_> {
    /// Books all lists. Gives the thread's flow, and the most that its balance has risen since the reset.
    pub(crate) fn tally(&self) -> (Flow, u64) {
        self.cache.book_lists();
        let tally = &self.cache.shared.tally;
        tally.note_peak();
        let rise = (tally.peak.load(Relaxed)).wrapping_sub(tally.floor.load(Relaxed));
        (tally.counters.read(), rise)
    }

    pub(crate) fn reset_peak(&self) {
        let (balance, tally) = (self.tally().0.balance(), &self.cache.shared.tally);
        tally.floor.store(balance.cast_unsigned(), Relaxed);
        tally.peak.store(balance.cast_unsigned(), Relaxed);
    }
}
