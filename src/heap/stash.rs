//! Each shard's recently freed large blocks and emptied spans, kept whole. Buffers and structures
//! that come and go then need neither the page lock nor a split and a merge.
//!
//! A stash may hand out a block that is much too long, but only on loan: when the stash is flushed,
//! the end that the program did not ask for is cut off and freed. So is that of a shrunken block.

use super::evidence::Kind;
use super::extent::{Extent, List, Role};
use super::pages::Pages;
use super::placement::{Plan, Request};
use super::purge::DISCARD_STEP;
use super::shelf::{BINS_PER_DOUBLING, BUFFER, SHELVED, ShardShelf};
use super::span::{MAX_SPAN_PAGES, Shape};
use super::{FRAME, Heap, MAX_SHARDS, PAGE, Pool};
use crate::lock::{Guard, Lock};
use crate::os::Memory;
use crate::size_class::Class;

/// The most that a stash holds of large blocks and of spans, in pages.
const MAX_BLOCKS: usize = (64 << 20) / PAGE;
const MAX_SPANS: usize = (8 << 20) / PAGE;

/// So much stays while the heap grows for a buffer, or the stash would never come to hold each length.
const BUFFER_RESERVE: usize = (8 << 20) / PAGE;

/// A flush cuts all of a stash's loans under one hold of the page lock.
const MAX_LOANS: usize = 1024;

/// A flood of spans goes on to the page heap in steps of this many pages.
const FLOOD_STEP: usize = (2 << 20) / PAGE;

/// In bins: a new block is at most about four times as long as it need be.
const REACH: u32 = 2 * BINS_PER_DOUBLING;

/// As many spans of the usual length as a stash holds.
const SORTING_REACH: usize = 128;

/// A levy that finds nothing to take is not repeated until the heap has grown by this many pages.
const LEVY_STEP: usize = (1 << 20) / PAGE;

/// Invariants: the spans have `stashed` set, no class and no discarded page. `lent` holds the live
/// blocks of this shard that are on loan. The counts add up the spans' pages and the blocks' ends.
pub(super) struct Stash {
    pub(super) blocks: ShardShelf,
    pub(super) lent: List,
    pub(super) lent_pages: usize,
    /// By length. Spans that a class left mostly untouched stay apart, or every page of them would
    /// become resident in time.
    spans: [[List; 2]; MAX_SPAN_PAGES + 1],
    pub(super) span_pages: usize,
    /// Whether spans have overflowed it since one was last asked for.
    is_flooded: bool,
}

impl Stash {
    pub(super) const fn new() -> Self {
        Self {
            blocks: ShardShelf::new(),
            lent: List::new(),
            lent_pages: 0,
            spans: [const { [const { List::new() }; 2] }; MAX_SPAN_PAGES + 1],
            span_pages: 0,
            is_flooded: false,
        }
    }

    /// The pages that a flush would free of large blocks.
    pub(super) fn block_pages(&self) -> usize {
        self.blocks.pages + self.lent_pages
    }

    pub(super) fn pages(&self) -> usize {
        self.block_pages() + self.span_pages
    }

    pub(super) fn spans(&self) -> impl Iterator<Item = &'static Extent> {
        self.spans.iter().flatten().flat_map(List::iter)
    }

    pub(super) fn may_lend(&self) -> bool {
        self.lent.len() < MAX_LOANS
    }

    /// Notes that the owner of a block of this shard needs only its first `pages`.
    pub(super) fn lend(&mut self, block: &'static Extent, pages: usize) {
        if pages < block.pages.get() {
            self.lent.push_back(block);
            self.lent_pages += block.pages.get() - pages;
            block.set_loan(Some(pages));
        }
    }

    /// Lets the owner of a block of this shard have what is left of it for good.
    pub(super) fn end_loan(&mut self, block: &'static Extent) {
        if let Some(pages) = block.loan() {
            self.lent.remove(block);
            self.lent_pages -= block.pages.get() - pages;
            block.set_loan(None);
        }
    }

    pub(super) fn push_span(&mut self, span: &'static Extent, is_thin: bool) {
        span.blocks.set_class(None);
        span.set_stashed(true);
        self.span_pages += span.pages.get();
        let list = &mut self.spans[span.pages.get()][usize::from(is_thin)];
        // The next structure then lies in one run of memory, which the processor prefetches.
        list.insert_in_order(span, if self.is_flooded { 0 } else { SORTING_REACH });
    }

    fn flush_spans(&mut self, page_heap: &mut Pages<'_, impl Memory>) {
        for list in self.spans.iter_mut().flatten() {
            while let Some(span) = list.pop_front() {
                span.set_stashed(false);
                page_heap.release(span);
            }
        }
        self.span_pages = 0;
    }

    fn flush_blocks(&mut self, page_heap: &mut Pages<'_, impl Memory>) {
        while let Some(block) = self.blocks.evict() {
            page_heap.release(block);
        }
        while let Some(block) = self.lent.first() {
            let (held, used) = (block.pages.get(), block.usable_pages());
            if page_heap.shorten(block, used).is_none() {
                break;
            }
            self.lent.remove(block);
            self.lent_pages -= held - used;
            // From here on the owner may free it without this lock.
            block.set_loan(None);
        }
    }

    fn flush(&mut self, page_heap: &mut Pages<'_, impl Memory>) {
        self.flush_spans(page_heap);
        self.flush_blocks(page_heap);
    }
}

impl<M: Memory> Heap<M> {
    pub(super) fn stash(&self, shard: usize) -> &Lock<Stash> {
        &self.stashes[shard % MAX_SHARDS]
    }

    /// A kept block of at least `pages`, and the longest there is for one that `is_growing`. All of it
    /// may be dirty, whatever the page map says.
    pub(super) fn unstash(
        &self,
        shard: usize,
        request: &Request,
        is_growing: bool,
    ) -> Option<&'static Extent> {
        let pages = request.pages;
        (SHELVED.contains(&pages) && request.align <= PAGE).then_some(())?;
        let mut stash = self.stash(shard).lock();
        let shelf = &stash.blocks;
        let bin = match is_growing {
            true => shelf.longest_fit(pages),
            false => (shelf.close_fit(pages)).or_else(|| shelf.sure_fit(pages, REACH)),
        }?;
        // A barely used block must not pin the pages of a filled one.
        let is_thin = (request.kind()).is_some_and(|kind: Kind| self.pressure.is_doubted(kind));
        (!is_thin || shelf.top(bin)?.pool.get() == Pool::Sparse).then_some(())?;
        let is_too_long = shelf.top(bin)?.pages.get() > pages + pages / 8;
        (!is_too_long || stash.may_lend()).then_some(())?;
        let block = stash.blocks.take(bin)?;
        if is_too_long {
            stash.lend(block, pages);
        }
        Some(block)
    }

    /// Settles the length of a live block, which a flush may be cutting.
    pub(super) fn end_loan(&self, block: &'static Extent) {
        if block.loan().is_some() {
            self.stash(block.blocks.shard()).lock().end_loan(block);
        }
    }

    /// Frees a large block: to the stash of the shard that allocated it, if it is worth keeping.
    pub(super) fn stash_or_release(&self, block: &'static Extent) {
        if !SHELVED.contains(&block.usable_pages()) || self.is_near_limit() {
            self.end_loan(block);
            return self.pages().release(block);
        }
        let mut stash = self.stash(block.blocks.shard()).lock();
        stash.end_loan(block);
        stash.blocks.put(block);
        if stash.blocks.pages > MAX_BLOCKS {
            let mut page_heap = self.pages();
            while stash.blocks.pages > MAX_BLOCKS - MAX_BLOCKS / 8
                && let Some(block) = stash.blocks.evict()
            {
                page_heap.release(block);
            }
        }
    }

    /// A kept span that suits `class`, and now has it. The page map still leads to it.
    pub(super) fn unstash_span(&self, shard: usize, class: Class) -> Option<&'static Extent> {
        let (pages, mut stash) = (Shape::of(class).pages, self.stash(shard).lock());
        if core::mem::take(&mut stash.is_flooded) && stash.span_pages > 0 {
            stash.flush_spans(&mut self.pages());
        }
        let list = &mut stash.spans[pages][usize::from(self.is_thin(class))];
        (list.first()?.pages_before_aligned(class.align()) == 0).then_some(())?;
        let span = list.pop_front()?;
        stash.span_pages -= pages;
        span.set_stashed(false);
        span.blocks.set_class(Some(class));
        Some(span)
    }

    /// Frees an empty span, which its depot has just given up.
    pub(super) fn stash_or_release_span(&self, span: &'static Extent, class: Class) {
        if span.blocks.hollow_pages() > 0 || self.is_near_limit() {
            return self.pages().release(span);
        }
        let mut stash = self.stash(span.blocks.shard()).lock();
        stash.push_span(span, self.is_thin(class));
        // Keeping a random part of a larger structure would leave the page heap in pieces.
        let room = if stash.is_flooded {
            FLOOD_STEP
        } else {
            MAX_SPANS
        };
        if stash.span_pages > room {
            stash.is_flooded = true;
            stash.flush_spans(&mut self.pages());
        }
    }

    pub(super) fn flush_stashes(&self) {
        for shard in self.all_shards() {
            let mut stash = self.stash(shard).lock();
            if stash.pages() > 0 {
                stash.flush(&mut self.pages());
            }
        }
    }

    /// Locks the page heap for a request that the stash could not serve, and makes its plan. If that
    /// would take clean pages, stashes give up theirs first.
    pub(super) fn prepare(&self, shard: usize, request: &Request) -> (Pages<'_, M>, Plan) {
        // A piece that a purge has detached may cut the only long extent in two.
        let _turn = (request.pages >= DISCARD_STEP).then(|| self.discarding.lock());
        let (stash, page_heap, plan) = self.prepare_with_stash(shard, request);
        drop(stash);
        self.confirm(page_heap, request, plan)
    }

    /// The first half of [`prepare`](Self::prepare). A plan that is trusted needs no second.
    pub(super) fn prepare_with_stash(
        &self,
        shard: usize,
        request: &Request,
    ) -> (Guard<'_, Stash>, Pages<'_, M>, Plan) {
        let (mut stash, mut page_heap) = (self.stash(shard).lock(), self.pages());
        let mut plan = page_heap.plan(request);
        if plan.room.is_none() {
            // What was cut ahead for one class must not go back for each span of another.
            if stash.span_pages > page_heap.state.in_spans / Self::CUT_AHEAD {
                stash.flush_spans(&mut page_heap);
            }
            let is_buffer = request.role == Role::Large && BUFFER.contains(&request.pages);
            if stash.block_pages() > usize::from(is_buffer) * BUFFER_RESERVE {
                stash.flush_blocks(&mut page_heap);
            }
            plan = page_heap.plan(request);
        }
        if plan.room.is_none() && self.levy(&mut page_heap, request.pages) {
            plan = page_heap.plan(request);
        }
        (stash, page_heap, plan)
    }

    /// Before the heap grows, flushes the other stashes as far as they hold over a 16th of it. Tells
    /// whether it did.
    fn levy(&self, page_heap: &mut Pages<'_, M>, growth: usize) -> bool {
        // A heap that opens frames grows by one at least.
        let growth = growth.max(FRAME * usize::from(page_heap.opens_frames()));
        if let Some(rest) = page_heap.state.growth_until_levy.checked_sub(growth) {
            page_heap.state.growth_until_levy = rest;
            return false;
        }
        let (mut allowance, mut next) = (page_heap.state.in_use() / 16, LEVY_STEP);
        // Waiting here would break the lock order. The caller's own stash is locked too.
        for mut stash in (self.all_shards()).filter_map(|shard| self.stash(shard).try_lock()) {
            match allowance.checked_sub(stash.pages()) {
                Some(rest) => allowance = rest,
                None => {
                    stash.flush(page_heap);
                    next = 0;
                }
            }
        }
        page_heap.state.growth_until_levy = next;
        next == 0
    }
}
