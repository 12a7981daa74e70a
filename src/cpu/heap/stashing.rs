//! Putting blocks and spans in the stashes, taking them out, and emptying those before the heap grows.

use super::Heap;
use super::pages::Pages;
use super::pages::placement::{Plan, Request};
use super::parts::evidence::Kind;
use super::parts::extent::{Extent, Role};
use super::parts::shelf::{BINS_PER_DOUBLING, BUFFER, SHELVED};
use super::parts::span::Shape;
use super::parts::units::{DISCARD_STEP, FRAME, MAX_SHARDS, PAGE, Pool};
use super::stash::Stash;
use crate::os::Memory;
use crate::size_class::Class;
use crate::sync::lock::{Guard, Lock};

/// The most that a stash holds of large blocks and of spans, in pages.
const MAX_BLOCKS: usize = (64 << 20) / PAGE;
const MAX_SPANS: usize = (8 << 20) / PAGE;

/// So much stays while the heap grows for a buffer, or the stash would never come to hold each length.
const BUFFER_RESERVE: usize = (8 << 20) / PAGE;

/// A flood of spans goes on to the page heap in steps of this many pages.
const FLOOD_STEP: usize = (2 << 20) / PAGE;

/// In bins: a new block is at most about four times as long as it need be.
const REACH: u32 = 2 * BINS_PER_DOUBLING;

/// A levy that finds nothing to take is not repeated until the heap has grown by this many pages.
const LEVY_STEP: usize = (1 << 20) / PAGE;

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
