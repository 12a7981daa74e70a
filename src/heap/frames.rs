//! Huge pages. A frame is the aligned run of pages that one huge page would cover.
//!
//! Every region starts on small pages, whatever the system's default. A frame is advised when blocks
//! that are expected to be filled are about to touch it, and loses the advice before any part of it is
//! discarded, or the kernel would fill the gap again. A huge page outlives its advice.
//!
//! The kernel splits a mapping wherever the advice changes, so the number of such edges is capped.

use super::extent::Extent;
use super::pages::Pages;
use super::{FRAME, Heap, PAGE, addresses};
use crate::os::Memory;
use core::cell::Cell;
use core::ops::Range;

/// The flags of a frame.
const ADVISED: u8 = 1;
/// It was found full, and collapsed if the kernel would.
const PROMOTED: u8 = 2;

const MAX_EDGES: usize = 256;

/// A heap gets whole frames once it has grown by this much. A slower one would leave most of each to
/// the next purge.
const SURGE: usize = FRAME / 2;

/// To a smaller heap, the unused rest of a frame would add too much. Its frames start on small pages
/// and ripen: each is collapsed once the heap has grown past its middle.
const LEAST_HEAP: usize = 4 * FRAME;

/// What one call of [`Heap::promote`] may do: frames passed, counted and collapsed.
const PROMOTION_WORK: [usize; 3] = [8192, 512, 8];

pub(super) struct Frames {
    is_forbidden: bool,
    /// The system is asked when it first matters, which in a small program is never.
    is_available: Cell<Option<bool>>,
    edges: usize,
    /// The clean pages that filled blocks have taken lately.
    pub(super) fresh: usize,
    /// The last page of the frame that such blocks are being cut from.
    pub(super) open: usize,
    /// A frame that is due to be collapsed.
    pub(super) ripe: Option<usize>,
    /// Free frames that were faulted in ahead, and the last page of the extent that the next are in.
    pub(super) ahead: Range<usize>,
    pub(super) frontier: Option<usize>,
    /// The clean pages that any block has taken since the last search for full frames.
    pub(super) taken: usize,
    /// Where the search for full frames goes on.
    cursor: usize,
}

impl Frames {
    pub(super) const fn new() -> Self {
        Self {
            is_forbidden: false,
            is_available: Cell::new(None),
            edges: 0,
            fresh: 0,
            open: 0,
            ripe: None,
            ahead: 0..0,
            frontier: None,
            taken: 0,
            cursor: 0,
        }
    }

    /// Whether it is known already that there will be no huge pages.
    pub(super) fn are_ruled_out(&self) -> bool {
        self.is_forbidden || self.is_available.get() == Some(false)
    }

    /// At a timed purge: only a heap that keeps growing fast goes on getting whole frames.
    pub(super) fn age(&mut self) {
        self.fresh = if self.fresh >= 2 * SURGE { SURGE } else { 0 };
    }
}

/// The frames that lie wholly within `pages`.
pub(super) fn frames_within(pages: Range<usize>) -> Range<usize> {
    pages.start.div_ceil(FRAME)..pages.end / FRAME
}

fn frames_touching(pages: Range<usize>) -> Range<usize> {
    pages.start / FRAME..pages.end.div_ceil(FRAME)
}

pub(super) fn pages_of(frames: Range<usize>) -> Range<usize> {
    frames.start * FRAME..frames.end * FRAME
}

impl<M: Memory> Pages<'_, M> {
    pub(super) fn uses_huge_pages(&self) -> bool {
        let frames = &self.state.frames;
        if !frames.is_forbidden && frames.is_available.get().is_none() {
            frames.is_available.set(Some(self.os.has_huge_pages()));
        }
        !frames.is_forbidden && frames.is_available.get() == Some(true)
    }

    /// Whether a filled block that needs clean pages should get a whole frame at once.
    pub(super) fn opens_frames(&self) -> bool {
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
    pub(super) fn reach_frame(&mut self, free: &'static Extent, pages: &Range<usize>) -> usize {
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
        self.map.mark(pages.end..whole.end, true);
        free.dirty.update(|dirty| dirty + whole.end - pages.end);
        self.list(free, true);
        whole.end - pages.end
    }

    fn is_advised(&self, frame: usize) -> bool {
        self.map.frame_flags(frame) & ADVISED != 0
    }

    /// Asks for huge pages in `frames`, which lie in one region.
    pub(super) fn advise(&mut self, frames: Range<usize>) {
        if !frames.clone().all(|frame| self.is_advised(frame)) && self.uses_huge_pages() {
            if self.state.frames.edges >= MAX_EDGES {
                self.withdraw_all_advice();
            }
            self.set_advice(frames, true);
        }
    }

    /// Keeps the frames that `pages` touch from getting huge pages.
    pub(super) fn withdraw_advice(&mut self, pages: Range<usize>) {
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

    fn withdraw_all_advice(&mut self) {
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
    fn next_to_promote(&mut self, passes: &mut usize) -> Option<usize> {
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

    fn holds_frame(&self, frame: usize) -> bool {
        let regions = &self.state.regions;
        (regions.get(regions.index_of(frame * FRAME)))
            .is_some_and(|region| frames_within(region.page_range()).contains(&frame))
    }
}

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
