//! Booking a cache's traffic in its thread's tally.

use super::tally::{Flow, Kind, UNCACHED};
use super::thread_cache::{Entered, ThreadCache};
use crate::size_class::Class;
use core::sync::atomic::Ordering::Relaxed;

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
