//! Asking for huge pages, frame by frame.
//!
//! Every region starts on small pages, whatever the system's default. A frame is advised when blocks
//! that are expected to be filled are about to touch it, and loses the advice before any part of it is
//! discarded, or the kernel would fill the gap again. A huge page outlives its advice.
//!
//! The kernel splits a mapping wherever the advice changes, so the number of such edges is capped.

use super::Pages;
use crate::cpu::heap::parts::extent::Extent;
use crate::cpu::heap::parts::frames::SURGE;
use crate::cpu::heap::parts::units::{FRAME, addresses, frames_touching, frames_within, pages_of};
use crate::os::Memory;
use core::ops::Range;

/// The flags of a frame.
pub(crate) const ADVISED: u8 = 1;

/// It was found full, and collapsed if the kernel would.
pub(crate) const PROMOTED: u8 = 2;
const MAX_EDGES: usize = 256;

/// To a smaller heap, the unused rest of a frame would add too much. Its frames start on small pages
/// and ripen: each is collapsed once the heap has grown past its middle.
pub(crate) const LEAST_HEAP: usize = 4 * FRAME;

impl<M: Memory> Pages<'_, M> {
    pub(crate) fn uses_huge_pages(&self) -> bool {
        let frames = &self.state.frames;
        if !frames.is_forbidden && frames.is_available.get().is_none() {
            frames.is_available.set(Some(self.os.has_huge_pages()));
        }
        !frames.is_forbidden && frames.is_available.get() == Some(true)
    }

    /// Whether a filled block that needs clean pages should get a whole frame at once.
    pub(crate) fn opens_frames(&self) -> bool {
        self.state.frames.fresh >= SURGE
            && self.state.in_use() >= LEAST_HEAP
            && self.may_open_frames()
    }

    fn may_open_frames(&self) -> bool {
        !self.pressure.is_tight() && self.uses_huge_pages()
    }

    /// Notes that a filled block is about to take `pages` of a free extent. If they end in a frame that
    /// is all free and clean, that may be advised. Its rest will be resident then, so it is marked
    /// dirty, which leads the next blocks there. Counts those pages.
    pub(crate) fn reach_frame(&mut self, free: &'static Extent, pages: &Range<usize>) -> usize {
        let open = self.state.frames.open / FRAME;
        let milestones = [open * FRAME + FRAME / 2, (open + 1) * FRAME - 1];
        if milestones.iter().any(|page| pages.contains(page)) && self.map.frame_flags(open) == 0 {
            self.state.frames.ripe = Some(open).filter(|_| self.uses_huge_pages());
        }
        let frame = (pages.end - 1) / FRAME;
        let whole = pages_of(frame..frame + 1);
        let is_new = whole.start >= pages.start
            && whole.end <= free.page_range().end
            && free.dirty.get() + FRAME <= free.pages.get()
            && self.map.first_dirty(whole.clone()).is_none();
        if !is_new {
            return 0;
        }
        self.state.frames.open = whole.end - 1;
        // A long block wastes little in proportion.
        if !(self.opens_frames() || pages.len() >= 2 * FRAME && self.may_open_frames()) {
            return 0;
        }
        self.advise(frame..frame + 1);
        self.ask_for_lead(free);
        self.unlist(free);
        self.mark_dirty(free, pages.end..whole.end);
        self.list(free, true);
        whole.end - pages.end
    }

    fn is_advised(&self, frame: usize) -> bool {
        self.map.frame_flags(frame) & ADVISED != 0
    }

    /// Asks for huge pages in `frames`, which lie in one region.
    pub(crate) fn advise(&mut self, frames: Range<usize>) {
        if !frames.clone().all(|frame| self.is_advised(frame)) && self.uses_huge_pages() {
            if self.state.frames.edges >= MAX_EDGES {
                self.withdraw_all_advice();
            }
            self.set_advice(frames, true);
        }
    }

    /// Keeps the frames that `pages` touch from getting huge pages.
    pub(crate) fn withdraw_advice(&mut self, pages: Range<usize>) {
        let frames = frames_touching(pages);
        if self.state.frames.edges > 0 {
            self.set_advice(frames.clone(), false);
        }
        // That may have cut a run in two.
        if self.state.frames.edges > MAX_EDGES {
            self.withdraw_all_advice();
        }
        frames.for_each(|frame| self.map.set_frame_flags(frame, 0));
    }

    pub(crate) fn withdraw_all_advice(&mut self) {
        let mut index = 0;
        while let Some(region) = self.state.regions.get(index) {
            self.set_advice(frames_within(region.page_range()), false);
            index += 1;
        }
    }

    /// Makes one system call for each run of frames that changes.
    fn set_advice(&mut self, frames: Range<usize>, huge: bool) {
        let mut rest = frames;
        while let Some(first) = rest.clone().find(|&frame| self.is_advised(frame) != huge) {
            let end = (first..rest.end).find(|&frame| self.is_advised(frame) == huge);
            let run = first..end.unwrap_or(rest.end);
            for neighbour in [run.start.wrapping_sub(1), run.end] {
                match self.is_advised(neighbour) == huge {
                    true => self.state.frames.edges -= 1,
                    false => self.state.frames.edges += 1,
                }
            }
            for frame in run.clone() {
                (self.map).set_frame_flags(frame, self.map.frame_flags(frame) ^ ADVISED);
            }
            self.os.advise_huge(addresses(pages_of(run.clone())), huge);
            rest.start = run.end;
        }
    }

    /// The next frame, from the cursor on and round again, that may be full and on small pages.
    pub(crate) fn next_to_promote(&mut self, passes: &mut usize) -> Option<usize> {
        let regions = &self.state.regions;
        let cursor = self.state.frames.cursor;
        let frames = (regions.iter().skip(regions.index_of(cursor * FRAME)))
            .map(|region| frames_within(region.page_range()))
            .flat_map(|frames| frames.start.max(cursor)..frames.end);
        let mut last = None;
        let found = (frames.take(*passes))
            .inspect(|&frame| (last, *passes) = (Some(frame), *passes - 1))
            .find(|&frame| self.map.frame_flags(frame) == 0);
        let is_at_end = found.is_none() && *passes > 0;
        self.state.frames.cursor = last.filter(|_| !is_at_end).map_or(0, |last| last + 1);
        found
    }

    pub(crate) fn holds_frame(&self, frame: usize) -> bool {
        let regions = &self.state.regions;
        (regions.get(regions.index_of(frame * FRAME)))
            .is_some_and(|region| frames_within(region.page_range()).contains(&frame))
    }
}
