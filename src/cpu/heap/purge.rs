//! Giving free memory back to the operating system.
//!
//! No lock is held for longer than one system call of bounded length, and the work grows only with
//! what has changed since the last purge.

use super::Heap;
use super::pages::PageState;
use super::pages::mapping::Yield;
use super::parts::extent::Extent;
use super::parts::idle::Reach;
use super::parts::units::{DISCARD_STEP, FRAME, PAGE, Pool};
use crate::os::{MAP_GRANULE, Memory};
use core::ops::Range;

impl<M: Memory> Heap<M> {
    /// Returns free memory that is not in a thread's cache.
    pub(crate) fn purge(&self, reach: Reach) {
        self.hear_witnesses();
        self.sweep_depots(Some(reach));
        self.trim_pools(reach, || {});
        self.unmap_free(Yield::Spare);
        // This gives up the frames that `fault_ahead` may be at work on.
        let _turn = self.discarding.lock();
        self.pages().begin_interval();
    }

    /// The light part of a purge, which leaves the spans and the address space alone.
    pub(crate) fn trim(&self, reach: Reach) {
        self.trim_pools(reach, || self.hear_witnesses());
    }

    fn trim_pools(&self, reach: Reach, before_discarding: impl FnOnce()) {
        self.flush_stashes();
        let mut pages = self.pages();
        pages.state.peak_of_tick = pages.state.occupied();
        pages.state.tick = pages.state.tick.wrapping_add(1);
        let budgets = Pool::ALL.map(|pool| pages.end_tick(pool, reach));
        drop(pages);
        if budgets != [0; Pool::COUNT] {
            before_discarding();
            for (pool, budget) in Pool::ALL.into_iter().zip(budgets) {
                self.discard_free(budget, |state| state.most_dispensable(pool, reach));
            }
        }
    }

    /// The most bytes that were occupied since the last purge or trim.
    pub(crate) fn peak_of_tick(&self) -> usize {
        self.pages().state.peak_of_tick * PAGE
    }

    /// Frees what it can, so that a failed allocation of `size` bytes may be tried again.
    pub(crate) fn reclaim(&self, size: usize) {
        let state = self.pages().state;
        // Even if the heap gave back all that it has, the system would have to find this much more.
        let lacking = usize::from(state.is_exhausted) * size.saturating_sub(state.regions.mapped);
        let limit = state.limit;
        drop(state);
        if limit.is_some_and(|limit| size / PAGE > limit) || !self.could_map(lacking) {
            return;
        }
        self.sweep_depots(limit.map(|_| Reach::All));
        self.flush_stashes();
        let (is_exhausted, dirty) = {
            let state = self.pages().state;
            (state.is_exhausted, state.dirty())
        };
        if is_exhausted {
            self.discard_free(dirty, PageState::longest_warm);
            self.unmap_free(Yield::Utmost);
        }
    }

    fn could_map(&self, bytes: usize) -> bool {
        let len = bytes - bytes % MAP_GRANULE;
        // SAFETY: just mapped, and never used.
        let unmap = |start| unsafe { self.os.unmap(start, len) };
        len == 0 || self.os.map(len).map(unmap).is_some()
    }

    fn unmap_free(&self, how: Yield) {
        // This also waits for the piece that a purge has detached.
        let mut turn = self.discarding.lock();
        let mut pages = self.pages();
        // Bounded, because other threads may keep mapping more.
        for _ in 0..pages.state.regions.mapped / PAGE {
            if pages.unmap_step(how).is_none() {
                return;
            }
            drop(pages);
            turn = turn.let_waiters_in();
            pages = self.pages();
        }
    }

    /// Discards about `budget` dirty pages, a piece at a time, from the warm extents that `pick` names.
    pub(super) fn discard_free(
        &self,
        budget: usize,
        pick: impl Fn(&PageState) -> Option<&'static Extent>,
    ) {
        let mut budget = budget;
        let mut turn = self.discarding.lock();
        while budget > 0 {
            let mut pages = self.pages();
            let Some(piece) = pick(&pages.state).and_then(|free| pages.detach_piece(free, budget))
            else {
                break;
            };
            drop(pages);
            budget = budget.saturating_sub(piece.dirty.get());
            // SAFETY: the piece is free and detached.
            unsafe { self.discard_detached(piece, piece.page_range()) };
            match piece.dirty.get() {
                0 => _ = self.pages().coalesce(piece, false),
                _ => turn.push_back(piece),
            }
            turn = turn.let_waiters_in();
        }
        while let Some(piece) = turn.pop_front() {
            self.pages().coalesce(piece, false);
        }
        self.pages().note_use();
    }

    /// Discards `pages` of a detached extent, and marks clean what the kernel took.
    ///
    /// # Safety
    /// The caller detached the extent, and has no more use for the contents of these pages.
    pub(super) unsafe fn discard_detached(&self, extent: &Extent, pages: Range<usize>) {
        self.withdraw_advice(pages.clone());
        // SAFETY: the caller's promise.
        if let Some(done) = unsafe { self.discard(extent, &pages) } {
            self.pages().mark_clean(extent, done);
        }
    }

    /// Discards the whole kernel pages among `pages`, and returns them if they now read as zeros.
    ///
    /// # Safety
    /// The pages lie in `extent`, and the caller may overwrite them.
    pub(super) unsafe fn discard(
        &self,
        extent: &Extent,
        pages: &Range<usize>,
    ) -> Option<Range<usize>> {
        let unit = self.os.page_size() / PAGE;
        let whole = pages.start.next_multiple_of(unit)..pages.end / unit * unit;
        let mut rest = whole.clone();
        while !rest.is_empty() {
            let end = (rest.start / FRAME * FRAME + DISCARD_STEP).min(rest.end);
            let len = (end - rest.start) * PAGE;
            // SAFETY: a part of what the caller may overwrite.
            unsafe { self.os.discard(extent.page(rest.start), len) }.then_some(())?;
            rest.start = end;
        }
        (!whole.is_empty()).then_some(whole)
    }
}
