//! How blocks, on any thread, tell the allocating side that they are gone.

use crate::sync::atomic::{AtomicU32, Ordering};
use std::cell::Cell;
use std::num::NonZero;
use std::time::Duration;

#[cfg(all(test, loom))]
use super::loom_tests::{sleep_on, wake_one, zeroed};
#[cfg(not(all(test, loom)))]
use crate::os::{wait, wake_one};

const FIRST_NAP: Duration = Duration::from_micros(200);
const LONGEST_NAP: Duration = Duration::from_secs(1);

const LIVE: u32 = 0;
/// Live, and the allocating side is asleep on it. No block ends here.
const AWAITED: u32 = u32::MAX;

/// One mark for each block, in the order of allocation.
///
/// Releasing stores where the block ends, and the allocating side clears the mark as its tail
/// passes. Live blocks belong to at most two laps of the ring, so laps take the two halves of the
/// marks in turn. Each starts at the front of its half, which keeps the marks in use few and warm.
pub(super) struct Releases {
    marks: Box<[AtomicU32]>,
    next: Cell<usize>,
    oldest: Cell<usize>,
    /// Where this lap's marks start.
    lap_start: Cell<usize>,
    /// Where the last lap's marks stop, while it has any left.
    last_lap_end: Cell<Option<usize>>,
}

/// The right to a block's space.
pub(super) struct Lease<'ring> {
    mark: &'ring AtomicU32,
    /// Where the block ends, in units of the alignment.
    end: u32,
}

impl Drop for Lease<'_> {
    #[inline]
    fn drop(&mut self) {
        // A swap would cost more than the rest of a block's life. Without one, this can miss a
        // waiter that arrives at the same instant, so waiters only ever nap.
        let awaited = self.mark.load(Ordering::Relaxed) == AWAITED;
        self.mark.store(self.end, Ordering::Release);
        if awaited {
            wake(self.mark);
        }
    }
}

#[cold]
fn wake(mark: &AtomicU32) {
    wake_one(mark);
}

/// Sleeps for `nap` at most, and asks the block's release to end that early.
#[cfg(not(all(test, loom)))]
fn sleep_on(mark: &AtomicU32, nap: Duration) {
    // If the block has just been released, this fails and the wait returns at once.
    let _ = mark.compare_exchange(LIVE, AWAITED, Ordering::Relaxed, Ordering::Relaxed);
    wait(mark, AWAITED, Some(nap));
}

/// `len > 0` marks, whose pages cost nothing until they are used.
#[cfg(not(all(test, loom)))]
fn zeroed(len: usize) -> Option<Box<[AtomicU32]>> {
    let layout = std::alloc::Layout::array::<AtomicU32>(len).ok()?;
    // SAFETY: the layout is the box's and not empty, and zeros are valid marks.
    unsafe {
        let first = std::ptr::NonNull::new(std::alloc::alloc_zeroed(layout))?;
        let marks = std::ptr::slice_from_raw_parts_mut(first.as_ptr().cast(), len);
        Some(Box::from_raw(marks))
    }
}

impl Releases {
    pub(super) fn new(blocks_per_lap: NonZero<usize>) -> Option<Self> {
        Some(Self {
            marks: zeroed(blocks_per_lap.get().checked_mul(2)?)?,
            next: Cell::new(0),
            oldest: Cell::new(0),
            lap_start: Cell::new(0),
            last_lap_end: Cell::new(None),
        })
    }

    /// # Safety
    /// This lap has had fewer blocks than `new` was told, and `end` is from 1 to 2^31.
    #[inline]
    pub(super) unsafe fn lease(&self, end: u32) -> Lease<'_> {
        let index = self.next.get();
        self.next.set(index + 1);
        debug_assert!(index - self.lap_start.get() < self.marks.len() / 2);
        // SAFETY: by the contract, the index is within this lap's half.
        let mark = unsafe { self.marks.get_unchecked(index) };
        Lease { mark, end }
    }

    /// Every block from before this lap must have been collected.
    pub(super) fn start_lap(&self) {
        debug_assert_eq!(self.last_lap_end.get(), None);
        let start = self.marks.len() / 2 - self.lap_start.get();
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
        &self.marks[self.oldest.get()..self.last_lap_end.get().unwrap_or(self.next.get())]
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

    /// Sleeps until the oldest block is released. There must be one.
    pub(super) fn wait_for_oldest(&self) {
        let mark = &self.oldest_lap()[0];
        let mut nap = FIRST_NAP;
        while matches!(mark.load(Ordering::Relaxed), LIVE | AWAITED) {
            sleep_on(mark, nap);
            nap = LONGEST_NAP.min(nap * 4);
        }
    }

    /// Forgets every block.
    pub(super) fn clear(&mut self) {
        let (mut first, next) = (self.oldest.take(), self.next.take());
        let lap_start = self.lap_start.take();
        if let Some(end) = self.last_lap_end.take() {
            self.marks[first..end].fill_with(|| AtomicU32::new(LIVE));
            first = lap_start;
        }
        self.marks[first..next].fill_with(|| AtomicU32::new(LIVE));
    }
}
