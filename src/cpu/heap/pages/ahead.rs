//! Faulting in ahead: while a big heap grows fast, the background thread takes the page faults of the
//! next few frames off the program's threads.
//!
//! Such a frame holds zeros, so to the rest of the heap it is clean like any other, and uses up credit
//! as usual. Only this module knows that it is resident.

use super::Pages;
use crate::cpu::heap::parts::extent::Extent;
use crate::cpu::heap::parts::units::{FRAME, PAGE, pages_of};
use crate::os::Memory;
use core::ops::Range;

/// The lead is a frame for each so many in use, since it is wasted where the growth stops.
const FRAMES_FOR_ONE: usize = 32;
const MAX_LEAD: usize = 4;

impl<M: Memory> Pages<'_, M> {
    fn lead(&self) -> usize {
        (self.state.in_use() / FRAME / FRAMES_FOR_ONE).min(MAX_LEAD)
    }

    /// A frame of `free` was just opened.
    pub(crate) fn ask_for_lead(&mut self, free: &Extent) {
        if self.lead() > 0 {
            self.state.frames.frontier = Some(free.page_range().end - 1);
            self.pressure.ask_for_lead(true);
        }
    }

    /// Some free pages are about to be used, or to leave the heap.
    #[inline]
    pub(crate) fn pass_lead(&mut self, pages: &Range<usize>) {
        let ahead = self.state.frames.ahead.clone();
        if pages.start < ahead.end * FRAME && ahead.start * FRAME < pages.end {
            self.discard_lead(ahead.start..pages.start / FRAME);
            self.state.frames.ahead.start = pages.end.div_ceil(FRAME).min(ahead.end);
        }
    }

    /// The heap has stopped growing, or grows elsewhere.
    pub(crate) fn give_up_lead(&mut self) {
        let ahead = core::mem::take(&mut self.state.frames.ahead);
        self.discard_lead(ahead);
    }

    fn discard_lead(&mut self, frames: Range<usize>) {
        let (pages, regions) = (pages_of(frames), &self.state.regions);
        if !pages.is_empty()
            && let Some(region) = regions.get(regions.index_of(pages.start))
        {
            self.withdraw_advice(pages.clone());
            let start = region.at((pages.start - region.page_range().start) * PAGE);
            // SAFETY: the frames of the lead are free, and hold zeros whether or not this works.
            unsafe { self.os.discard(start, pages.len() * PAGE) };
        }
    }

    /// Advises the frames that the lead lacks, and returns them.
    pub(crate) fn extend_lead(&mut self) -> Option<Range<usize>> {
        self.pressure.ask_for_lead(false);
        // The entry may be stale by now, and lead to any descriptor.
        let free = self.map.extent(self.state.frames.frontier.take()?);
        let next = self.state.frames.open / FRAME + 1;
        (free.is_free() && free.page_range().contains(&(next * FRAME))).then_some(())?;
        if self.state.frames.ahead.start != next {
            self.give_up_lead();
        }
        let end = (next + self.lead()).min(free.page_range().end / FRAME);
        let lacking = next + self.state.frames.ahead.len()..end;
        let is_clean = self.map.first_dirty(pages_of(lacking.clone())).is_none();
        (!lacking.is_empty() && is_clean && self.opens_frames()).then_some(())?;
        self.advise(lacking.clone());
        self.state.frames.ahead = next..end;
        Some(lacking)
    }
}
