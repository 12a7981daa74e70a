//! Each shard's recently freed large blocks and emptied spans, kept whole. Buffers and structures
//! that come and go then need neither the page lock nor a split and a merge.

use super::extent::{Extent, List, Role};
use super::pages::Pages;
use super::placement::{Plan, Request};
use super::span::{MAX_SPAN_PAGES, Shape};
use super::{Heap, PAGE, SHARDS};
use crate::fit::bin_of;
use crate::lock::Lock;
use crate::os::{Memory, fatal};
use crate::size_class::{Class, MAX_SMALL};
use core::ops::RangeInclusive;

/// The lengths that are kept, in pages. Longer blocks take far longer to use than to allocate.
const KEPT: RangeInclusive<usize> = MAX_SMALL / PAGE + 1..=(1 << 20) / PAGE;

const MAX_PAGES: usize = (8 << 20) / PAGE;

/// The shard of a block that was resized: the next such block will start at another size.
pub(super) const NO_STASH: usize = SHARDS;

/// At least eight bins to each doubling.
const fn bin(pages: usize) -> usize {
    bin_of(pages as u64) / 2
}

const LARGE_BINS: usize = bin(*KEPT.end()) + 1;

/// After those come two bins for each length of span. Spans that a class left mostly untouched stay
/// apart, or every page of them would become resident in time.
const fn span_bin(pages: usize, is_thin: bool) -> usize {
    LARGE_BINS + 2 * pages + is_thin as usize
}

const BINS: usize = span_bin(MAX_SPAN_PAGES, true) + 1;

/// A request looks at its own bin and the next ones, so a block is at most some 30% too long.
const REACH: usize = 3;

/// As many spans of the usual length as a stash holds.
const SORTING_REACH: usize = 128;

/// A levy that finds nothing to take is not repeated until the heap has grown by this many pages.
const LEVY_STEP: usize = (1 << 20) / PAGE;

/// Invariant: the extents have `stashed` set, and the spans among them have no class and no discarded
/// page. `pages` adds up the lengths of all, and `span_pages` those of the spans.
pub(super) struct Stash {
    bins: [List; BINS],
    pub(super) pages: usize,
    pub(super) span_pages: usize,
    /// The bin that last lost a block to make room.
    victim: usize,
    /// Whether spans have overflowed it since one was last asked for.
    is_flooded: bool,
}

fn span_pages(extent: &Extent) -> usize {
    usize::from(extent.role.get() == Role::Span) * extent.pages.get()
}

impl Stash {
    pub(super) const fn new() -> Self {
        Self {
            bins: [const { List::new() }; BINS],
            pages: 0,
            span_pages: 0,
            victim: 0,
            is_flooded: false,
        }
    }

    fn push(&mut self, bin: usize, extent: &'static Extent) {
        if extent.is_stashed() {
            fatal("a large block was freed twice");
        }
        extent.set_stashed(true);
        match bin {
            ..LARGE_BINS => self.bins[bin].push_front(extent),
            // The next structure then lies in one run of memory, which the processor prefetches.
            _ => self.bins[bin].insert_in_order(extent, SORTING_REACH),
        }
        self.pages += extent.pages.get();
        self.span_pages += span_pages(extent);
    }

    fn pop(&mut self, bin: usize) -> Option<&'static Extent> {
        let extent = self.bins[bin].pop_front()?;
        extent.set_stashed(false);
        self.pages -= extent.pages.get();
        self.span_pages -= span_pages(extent);
        Some(extent)
    }

    /// Takes a block from each bin in turn, so that no size that has gone out of use stays.
    fn evict(&mut self) -> Option<&'static Extent> {
        (0..BINS).find_map(|_| {
            self.victim = (self.victim + 1) % BINS;
            self.pop(self.victim)
        })
    }

    /// Frees all that lies in the bins from `first_bin` on.
    fn flush(&mut self, page_heap: &mut Pages<'_, impl Memory>, first_bin: usize) {
        let mut bin = first_bin;
        while self.pages > 0 && bin < BINS {
            match self.pop(bin) {
                Some(extent) => page_heap.release(extent),
                None => bin += 1,
            }
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &'static Extent> {
        self.bins.iter().flat_map(List::iter)
    }
}

impl<M: Memory> Heap<M> {
    pub(super) fn stash(&self, shard: usize) -> &Lock<Stash> {
        &self.stashes[shard % SHARDS]
    }

    /// A kept block of at least `pages`. All of it may be dirty, whatever the page map says.
    pub(super) fn unstash(&self, shard: usize, pages: usize) -> Option<&'static Extent> {
        KEPT.contains(&pages).then_some(())?;
        let mut stash = self.stash(shard).lock();
        let fits = |extent: &Extent| extent.pages.get() >= pages;
        let mut bins = (bin(pages)..LARGE_BINS).take(REACH);
        let bin = bins.find(|&bin| stash.bins[bin].first().is_some_and(fits))?;
        stash.pop(bin)
    }

    /// Frees a large block: to the stash of the shard that allocated it, if it is worth keeping.
    pub(super) fn stash_or_release(&self, extent: &'static Extent) {
        let (pages, shard) = (extent.pages.get(), extent.blocks.shard());
        if !KEPT.contains(&pages) || shard == NO_STASH || self.is_near_limit() {
            return self.pages().release(extent);
        }
        let mut stash = self.stash(shard).lock();
        stash.push(bin(pages), extent);
        while stash.pages > MAX_PAGES
            && let Some(extent) = stash.evict()
        {
            self.pages().release(extent);
        }
    }

    /// A kept span that suits `class`, and now has it. The page map still leads to it.
    pub(super) fn unstash_span(&self, shard: usize, class: Class) -> Option<&'static Extent> {
        let bin = span_bin(Shape::of(class).pages, self.pressure.is_doubted(class));
        let mut stash = self.stash(shard).lock();
        stash.is_flooded = false;
        (stash.bins[bin].first()?.pages_before_aligned(class.align()) == 0).then_some(())?;
        stash
            .pop(bin)
            .inspect(|span| span.blocks.set_class(Some(class)))
    }

    /// Frees an empty span, which its depot has just given up.
    pub(super) fn stash_or_release_span(&self, span: &'static Extent, class: Class) {
        let mut stash = self.stash(span.blocks.shard()).lock();
        let has_room = stash.pages + span.pages.get() <= MAX_PAGES;
        // Keeping a random part of a larger structure would leave the page heap in pieces.
        if !has_room && !core::mem::replace(&mut stash.is_flooded, true) {
            stash.flush(&mut self.pages(), LARGE_BINS);
        }
        if !stash.is_flooded && span.blocks.hollow_pages() == 0 && !self.is_near_limit() {
            span.blocks.set_class(None);
            stash.push(
                span_bin(span.pages.get(), self.pressure.is_doubted(class)),
                span,
            );
        } else {
            drop(stash);
            self.pages().release(span);
        }
    }

    pub(super) fn flush_stashes(&self) {
        for shard in 0..SHARDS {
            let mut stash = self.stash(shard).lock();
            if stash.pages > 0 {
                stash.flush(&mut self.pages(), 0);
            }
        }
    }

    /// Locks the page heap for a request that the stash could not serve, and makes its plan. If that
    /// would take clean pages, stashes give up theirs first.
    pub(super) fn prepare(&self, shard: usize, request: &Request) -> (Pages<'_, M>, Plan) {
        let (mut stash, mut page_heap) = (self.stash(shard).lock(), self.pages());
        let mut plan = page_heap.plan(request);
        // Sizes that are kept leave the large blocks alone, or the stash would never fill.
        let is_kept = request.role == Role::Large && request.pages <= *KEPT.end();
        if plan.room.is_none() && stash.pages > 0 {
            stash.flush(&mut page_heap, if is_kept { LARGE_BINS } else { 0 });
            plan = page_heap.plan(request);
        }
        if plan.room.is_none() {
            self.levy(&mut page_heap, request.pages);
        } else if plan.is_trusted {
            return (page_heap, plan);
        }
        drop(stash);
        let page_heap = self.consult(page_heap, request, plan);
        let plan = page_heap.plan(request);
        (page_heap, plan)
    }

    /// Before the heap grows, flushes the other stashes as far as they hold over a 16th of it.
    fn levy(&self, page_heap: &mut Pages<'_, M>, growth: usize) {
        if let Some(rest) = page_heap.state.growth_until_levy.checked_sub(growth) {
            page_heap.state.growth_until_levy = rest;
            return;
        }
        let (mut allowance, mut next) = (page_heap.state.in_use() / 16, LEVY_STEP);
        // Waiting here would break the lock order. The caller's own stash is locked too.
        for mut stash in (0..SHARDS).filter_map(|shard| self.stash(shard).try_lock()) {
            match allowance.checked_sub(stash.pages) {
                Some(rest) => allowance = rest,
                None => {
                    stash.flush(page_heap, 0);
                    next = 0;
                }
            }
        }
        page_heap.state.growth_until_levy = next;
    }
}
