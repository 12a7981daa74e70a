//! What threads and the purger tell the learner.

use crate::size_class::Class;
use core::time::Duration;

/// The refills and drains of one list during a window of time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Traffic {
    /// Refills and drains.
    pub(crate) batches: u32,
    /// The sizes of those batches, added up.
    pub(crate) blocks: u32,
    /// Blocks that went through span bitmaps, which costs more than a transfer cache.
    pub(crate) sorted: u32,
    /// Refills that followed a drain, and drains that followed a refill.
    pub(crate) reversals: u32,
    /// The list shrank to unpin pages, so the arm was not in force.
    pub(crate) overridden: bool,
}

impl Traffic {
    pub(crate) const NONE: Self = Self {
        batches: 0,
        blocks: 0,
        sorted: 0,
        reversals: 0,
        overridden: false,
    };
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Event {
    /// Threads are numbered from one, in the order of their first allocation.
    pub(crate) thread: u32,
    pub(crate) class: Class,
    /// The arm that the list followed during the window.
    pub(crate) arm: u16,
    /// How many blocks the list could hold at the end of the window.
    pub(crate) limit: u16,
    /// How many misses in a row the thread began with, in this class.
    pub(crate) miss_streak: u16,
    pub(crate) window: Duration,
    pub(crate) traffic: Traffic,
}

/// What the program needed of the heap, from one tick of the purger to the next. Amounts are in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// The arm of the purge delay that was in force.
    pub(crate) arm: u8,
    pub(crate) window: Duration,
    pub(crate) at_start: usize,
    pub(crate) peak: usize,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Report {
    List(Event),
    Demand(Demand),
}
