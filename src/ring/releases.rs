//! How blocks, on any thread, tell the allocating side that they are gone.

use super::wait::{lock, nap};
use crate::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use crate::sync::{Condvar, Mutex};
use std::time::Duration;

const FIRST_NAP: Duration = Duration::from_micros(200);
const LONGEST_NAP: Duration = Duration::from_secs(1);

/// One mark for each block, indexed by its ticket: its number in the order of allocation.
///
/// A mark is zero while its block is live. Releasing stores where the block ends, and the
/// allocating side clears the mark as its tail passes. There are at least as many marks as the
/// ring can hold blocks, so live tickets never share one.
#[derive(Debug)]
pub(super) struct Releases {
    /// A power of two of them.
    marks: Box<[AtomicU32]>,
    waiting: AtomicBool,
    sleep: Mutex<()>,
    released: Condvar,
}

/// The right to a block's space.
pub(super) struct Lease<'ring> {
    releases: &'ring Releases,
    mark: &'ring AtomicU32,
    /// Where the block ends, in units of the alignment.
    end: u32,
}

impl Drop for Lease<'_> {
    #[inline]
    fn drop(&mut self) {
        self.mark.store(self.end, Ordering::Release);
        // A fence here would cost more than the rest of a block's life. Without one, this load
        // can miss a waiter that arrives at the same instant, so waiters only ever nap.
        if self.releases.waiting.load(Ordering::Relaxed) {
            self.releases.wake();
        }
    }
}

impl Releases {
    pub(super) fn new(most_blocks: usize) -> Option<Self> {
        let len = most_blocks.checked_next_power_of_two()?;
        let mut marks = Vec::new();
        marks.try_reserve_exact(len).ok()?;
        marks.resize_with(len, || AtomicU32::new(0));
        Some(Self {
            marks: marks.into(),
            waiting: AtomicBool::new(false),
            sleep: Mutex::new(()),
            released: Condvar::new(),
        })
    }

    #[inline]
    fn mark(marks: &[AtomicU32], ticket: u32) -> &AtomicU32 {
        // SAFETY: `marks` is never empty, so the masked index is below its length.
        unsafe { marks.get_unchecked(ticket as usize & (marks.len() - 1)) }
    }

    /// `end` is not zero, and no live lease has this ticket.
    #[inline]
    pub(super) fn lease(&self, ticket: u32, end: u32) -> Lease<'_> {
        Lease {
            releases: self,
            mark: Self::mark(&self.marks, ticket),
            end,
        }
    }

    #[cold]
    fn wake(&self) {
        if self.waiting.swap(false, Ordering::Relaxed) {
            drop(lock(&self.sleep));
            self.released.notify_one();
        }
    }

    /// Passes over released blocks from `oldest` on, but not round the end of the marks. Returns
    /// how many there were and where the last one ends, if there were any.
    #[inline]
    pub(super) fn collect(&self, oldest: u32) -> Option<(u32, u32)> {
        let marks = &self.marks[oldest as usize & (self.marks.len() - 1)..];
        let is_released = |mark: &&AtomicU32| mark.load(Ordering::Acquire) != 0;
        let released = &marks[..marks.iter().take_while(is_released).count()];
        let end = released.last()?.load(Ordering::Relaxed);
        for mark in released {
            mark.store(0, Ordering::Relaxed);
        }
        Some((released.len() as u32, end))
    }

    /// Sleeps until the block with this ticket is released.
    pub(super) fn wait_for(&self, ticket: u32) {
        let mut guard = lock(&self.sleep);
        let mut length = FIRST_NAP;
        loop {
            self.waiting.store(true, Ordering::SeqCst);
            if Self::mark(&self.marks, ticket).load(Ordering::SeqCst) != 0 {
                return self.waiting.store(false, Ordering::Relaxed);
            }
            let timed_out;
            (guard, timed_out) = nap(&self.sleep, &self.released, guard, length);
            length = match timed_out {
                true => LONGEST_NAP.min(length * 4),
                false => FIRST_NAP,
            };
        }
    }

    /// Clears the marks of `count` tickets from `oldest` on.
    pub(super) fn clear(&mut self, oldest: u32, count: u32) {
        let start = oldest as usize & (self.marks.len() - 1);
        let (wrapped, first) = self.marks.split_at_mut(start);
        let in_first = first.len().min(count as usize);
        first[..in_first].fill_with(|| AtomicU32::new(0));
        wrapped[..count as usize - in_first].fill_with(|| AtomicU32::new(0));
    }
}
