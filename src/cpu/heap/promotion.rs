//! Giving huge pages to memory after it was filled or before it is, and taking them back.

use super::Heap;
use super::pages::advice::{ADVISED, LEAST_HEAP, PROMOTED};
use super::parts::units::{FRAME, PAGE, addresses, frames_touching, frames_within, pages_of};
use crate::os::Memory;
use core::ops::Range;

impl<M: Memory> Heap<M> {
    /// It takes about a millisecond, and the caller holds no lock.
    pub(crate) fn fault_ahead(&self) {
        // A purge must not unmap the frames meanwhile, nor give them up.
        let _turn = self.discarding.lock();
        let frames = self.pages().extend_lead().unwrap_or(0..0);
        // The program may be at work on the nearest already.
        for frame in frames.rev() {
            self.os.populate(addresses(pages_of(frame..frame + 1)));
        }
    }
}

/// What one call of [`Heap::promote`] may do: frames passed, counted and collapsed.
const PROMOTION_WORK: [usize; 3] = [8192, 512, 8];

impl<M: Memory> Heap<M> {
    pub(crate) fn allow_huge_pages(&self, allowed: bool) {
        let mut pages = self.pages();
        let was_forbidden = core::mem::replace(&mut pages.state.frames.is_forbidden, !allowed);
        if !allowed {
            pages.withdraw_all_advice();
        } else if was_forbidden {
            pages.state.frames.taken = 0;
            drop(pages);
            self.promote();
        }
    }

    /// Like [`Pages::withdraw_advice`], but takes the page lock only if there is some.
    pub(super) fn withdraw_advice(&self, pages: Range<usize>) {
        if frames_touching(pages.clone()).any(|frame| self.map.frame_flags(frame) != 0) {
            self.pages().withdraw_advice(pages);
        }
    }

    /// A function that counts the written pages of a range, unless the system cannot tell.
    pub(super) fn census(&self) -> Option<impl Fn(Range<usize>) -> usize> {
        let count = self.os.census()?;
        Some(move |pages: Range<usize>| (count(addresses(pages.clone())) / PAGE).min(pages.len()))
    }

    /// Moves a few frames that the program has filled on small pages to huge ones. Tells whether
    /// there may be more. It takes milliseconds, and the caller holds no lock.
    pub(crate) fn promote(&self) -> bool {
        // Collapsing stalls page faults, and what a hurried heap fills is often about to move.
        if core::mem::take(&mut self.pages().state.frames.taken) > LEAST_HEAP {
            return true;
        }
        let is_wanted = self.pages().uses_huge_pages();
        let Some(written) = is_wanted.then(|| self.census()).flatten() else {
            return false;
        };
        let [mut passes, counts, collapses] = PROMOTION_WORK;
        let frames = core::iter::from_fn(|| self.pages().next_to_promote(&mut passes));
        let is_full = |&frame: &usize| written(pages_of(frame..frame + 1)) >= FRAME - FRAME / 16;
        let full = frames.take(counts).filter(is_full).take(collapses);
        full.map(|frame| self.collapse(frame)).count() > 0
    }

    /// Takes back the huge pages that `pages` got on a wrong guess.
    pub(super) fn demote(&self, pages: Range<usize>) {
        for frame in frames_within(pages).filter(|&frame| self.map.frame_flags(frame) == ADVISED) {
            self.withdraw_advice(pages_of(frame..frame + 1));
            self.os.split_huge(addresses(pages_of(frame..frame + 1)));
        }
    }

    /// Collapses a ripe frame, unless what lies in it is hardly written after all.
    pub(super) fn promote_ripe(&self, frame: usize) {
        let written = self.census().map(|count| count(pages_of(frame..frame + 1)));
        if written.is_none_or(|written| written >= FRAME / 4) {
            self.collapse(frame);
        }
    }

    fn collapse(&self, frame: usize) {
        let mut pages = self.pages();
        if pages.holds_frame(frame) && pages.uses_huge_pages() {
            pages.advise(frame..frame + 1);
            self.map.set_frame_flags(frame, ADVISED | PROMOTED);
            drop(pages);
            self.os.collapse(addresses(pages_of(frame..frame + 1)));
        }
    }
}
