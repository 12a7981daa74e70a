//! How many bytes a thread has allocated and freed.
//!
//! The fast paths count nothing, but they move a list's top. So a slow path compares the length of a
//! list with what it was last time, and books the difference. A pop and a push in between cancel out,
//! unless the feature `hit-counters` has counted the pop.

use crate::size_class::{CLASS_COUNT, Class};
use crate::sync::AtomicU64;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::Relaxed;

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
    pub(super) allocated: [AtomicU64; 2],
    pub(super) freed: [AtomicU64; 2],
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
    pub(super) floor: AtomicU64,
    pub(super) peak: AtomicU64,
    /// What each list's length would be, had no fast path run since it was last booked.
    pub(super) lengths: [AtomicI32; CLASS_COUNT],
    #[cfg(feature = "hit-counters")]
    pub(super) hits: [AtomicU64; CLASS_COUNT],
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
    pub(super) fn note_peak(&self) {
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
