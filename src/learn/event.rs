//! What a thread tells the learner.

use crate::size_class::Class;
use core::time::Duration;

/// The refills and drains of one list during a window of time.
#[derive(Clone, Copy, Debug, Default)]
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
