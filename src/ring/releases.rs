//! The allocating side's record of which blocks are gone.

use super::lease::{LIVE, Lease, sleep_on};
use super::memory::{ALIGN, Memory};
use super::storage::Storage;
use crate::sync::atomic::{AtomicU32, Ordering};
use std::cell::Cell;
use std::time::{Duration, Instant};

const FIRST_NAP: Duration = Duration::from_micros(200);
const LONGEST_NAP: Duration = Duration::from_secs(1);

/// One mark for each block, in the order of allocation.
///
/// Releasing stores where the block ends, and the allocating side clears the mark as its tail
/// passes. Live blocks belong to at most two laps of the ring, so laps take the two halves of the
/// marks in turn. Each starts at the front of its half, which keeps the marks in use few and warm.
pub(super) struct Releases {
    storage: Storage,
    next: Cell<usize>,
    oldest: Cell<usize>,
    /// Where this lap's marks start.
    lap_start: Cell<usize>,
    /// Where the last lap's marks stop, while it has any left.
    last_lap_end: Cell<Option<usize>>,
}

impl Releases {
    /// Has marks for laps whose blocks each take one unit of `memory`.
    pub(super) fn new(memory: Memory) -> Option<Self> {
        let marks = 2 * (memory.len() / ALIGN);
        Some(Self {
            storage: Storage::new(memory, marks)?,
            next: Cell::new(0),
            oldest: Cell::new(0),
            lap_start: Cell::new(0),
            last_lap_end: Cell::new(None),
        })
    }

    #[inline]
    pub(super) fn storage(&self) -> &Storage {
        &self.storage
    }

    /// # Safety
    /// This lap has had fewer blocks than the memory has units, and `end` is from 1 to 2^31.
    #[inline]
    pub(super) unsafe fn lease(&self, end: u32) -> Lease<'_> {
        let index = self.next.get();
        self.next.set(index + 1);
        debug_assert!(index - self.lap_start.get() < self.storage.marks().len() / 2);
        // SAFETY: by the contract, the index is within this lap's half, which is clear from there on.
        unsafe { Lease::new(self.storage.marks().get_unchecked(index), end) }
    }

    /// Whether this ring has made no block since that of `lease`, which may be any ring's.
    pub(super) fn is_newest(&self, lease: &Lease<'_>) -> bool {
        (lease.index_in(&self.storage)).is_some_and(|index| index + 1 == self.next.get())
    }

    /// Every block from before this lap must have been collected.
    pub(super) fn start_lap(&self) {
        debug_assert_eq!(self.last_lap_end.get(), None);
        let start = self.storage.marks().len() / 2 - self.lap_start.get();
        self.lap_start.set(start);
        self.last_lap_end.set(Some(self.next.replace(start)));
        self.leave_spent_lap();
    }

    fn leave_spent_lap(&self) {
        if self.last_lap_end.get() == Some(self.oldest.get()) {
            self.last_lap_end.set(None);
            self.oldest.set(self.lap_start.get());
        }
    }

    /// The marks from the oldest to the end of its lap.
    fn oldest_lap(&self) -> &[AtomicU32] {
        let end = self.last_lap_end.get().unwrap_or(self.next.get());
        &self.storage.marks()[self.oldest.get()..end]
    }

    /// Passes over the oldest blocks of one lap that are released. Returns where the last one ends.
    #[inline]
    pub(super) fn collect(&self) -> Option<u32> {
        let marks = self.oldest_lap();
        let is_released = |mark: &AtomicU32| mark.load(Ordering::Acquire) != LIVE;
        // Loops over atomics are not unrolled unless their length is fixed.
        let eights = marks.as_chunks::<8>().0.iter();
        let whole = 8 * (eights.take_while(|eight| eight.iter().all(is_released))).count();
        let rest = marks[whole..].iter().take_while(|mark| is_released(mark));
        let released = &marks[..whole + rest.count()];
        let end = released.last()?.load(Ordering::Relaxed);
        for mark in released {
            mark.store(LIVE, Ordering::Relaxed);
        }
        self.oldest.set(self.oldest.get() + released.len());
        self.leave_spent_lap();
        Some(end)
    }

    /// Sleeps until the oldest block is released, or until `deadline`. There must be a block.
    pub(super) fn wait_for_oldest(&self, deadline: Option<Instant>) {
        let mark = &self.oldest_lap()[0];
        let mut nap = FIRST_NAP;
        while mark.load(Ordering::Relaxed) == LIVE {
            let left = deadline.map_or(nap, |end| end.saturating_duration_since(Instant::now()));
            if left.is_zero() {
                return;
            }
            sleep_on(mark, nap.min(left));
            nap = LONGEST_NAP.min(nap * 4);
        }
    }

    /// Forgets every block, unless one is owned. Returns whether it did.
    pub(super) fn clear(&mut self) -> bool {
        let Some(marks) = self.storage.marks_mut() else {
            return false;
        };
        let (mut first, next) = (self.oldest.take(), self.next.take());
        let lap_start = self.lap_start.take();
        if let Some(end) = self.last_lap_end.take() {
            marks[first..end].fill_with(|| AtomicU32::new(LIVE));
            first = lap_start;
        }
        marks[first..next].fill_with(|| AtomicU32::new(LIVE));
        true
    }
}
