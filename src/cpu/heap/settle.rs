//! The work that the page heap leaves for a slow path to do once it holds no lock.

use super::Heap;
use super::pages::PageState;
use crate::os::Memory;
use core::sync::atomic::Ordering::Relaxed;

impl<M: Memory> Heap<M> {
    pub(crate) fn is_big(&self) -> bool {
        self.pressure.big.load(Relaxed)
    }

    /// Whether caches should be as small as they can be.
    #[inline]
    pub(crate) fn is_near_limit(&self) -> bool {
        self.pressure.is_tight()
    }

    /// Whether a block has come under [watch](Self::watch) since that was last called.
    pub(crate) fn wants_watch(&self) -> bool {
        self.pressure.wants_watch.load(Relaxed)
    }

    /// The same for [`fault_ahead`](Self::fault_ahead).
    pub(crate) fn wants_lead(&self) -> bool {
        self.pressure.wants_lead.load(Relaxed)
    }

    /// Ends a slow path, which holds no lock by now. Discards the free pages that the limit leaves no
    /// room for, and those that a growing heap could not use.
    #[inline]
    pub(crate) fn settle(&self) {
        if self.pressure.unsettled.load(Relaxed) {
            self.do_left_work();
        }
    }

    #[cold]
    fn do_left_work(&self) {
        let mut pages = self.pages();
        let (trail, ripe) = (
            core::mem::take(&mut pages.state.trail),
            pages.state.frames.ripe.take(),
        );
        pages.note_use();
        drop(pages);
        ripe.inspect(|&frame| self.promote_ripe(frame));
        if trail > 0 {
            self.discard_free(trail, PageState::longest_of_trail);
        }
        // What the kernel refuses stays warm unless its whole extent is tried, so then try them all.
        for take_all in [false, true] {
            let state = self.pages().state;
            let budget = match state.excess() {
                0 => return,
                _ if take_all => state.dirty(),
                excess => excess,
            };
            drop(state);
            self.discard_free(budget, PageState::longest_warm);
        }
    }
}
