//! Resizing a large block: in place, or else by moving its pages, or else by copying.

use super::Heap;
use super::pages::placement::{Fill, Placement, Request};
use super::pages::resize::LONG;
use super::parts::evidence::Origin;
use super::parts::extent::Extent;
use super::parts::shelf::{BUFFER, SHELVED};
use super::parts::units::{Block, DISCARD_STEP, FRAME, PAGE, Pool, VAST, frames_within, pages_for};
use crate::os::Memory;
use crate::os::zeros;
use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

/// Fewer pages of spare room are not worth a system call.
const LEAST_SPARE: usize = 8;

impl<M: Memory> Heap<M> {
    /// Resizes a large block, in place if it can. On failure the block is untouched.
    ///
    /// # Safety
    /// `block` is a live large block of this heap with layout `old`. On success it is given up.
    pub(crate) unsafe fn resize_large(
        &self,
        shard: usize,
        block: Block,
        old: Layout,
        size: usize,
    ) -> Option<Block> {
        let extent = self.extent_of(block);
        let (used, needed) = (pages_for(old.size()), pages_for(size));
        let loan = extent.loan();
        let resized = match self.resize_within(extent, used, needed) {
            true => Some(extent),
            // SAFETY: the caller's promise.
            false => unsafe { self.enlarge(shard, extent, old, needed) },
        };
        match (resized, loan) {
            (Some(resized), _) => resized.is_resized.set(true),
            // Its owner knows it by that length.
            (None, Some(pages)) => self.stash(extent.blocks.shard()).lock().lend(extent, pages),
            (None, None) => {}
        }
        resized.map(|resized| resized.start.get())
    }

    /// # Safety
    /// As for [`resize_large`](Self::resize_large). The block is not on loan, and is too short.
    unsafe fn enlarge(
        &self,
        shard: usize,
        extent: &'static Extent,
        old: Layout,
        needed: usize,
    ) -> Option<&'static Extent> {
        let (block, used, held) = (
            extent.start.get(),
            pages_for(old.size()),
            extent.pages.get(),
        );
        let mut request = Request::large(needed, old.align(), Origin::Grown);
        // A short copy may save all later steps, if a block has grown this way before.
        if BUFFER.contains(&used)
            && let Some(longer) = self.unstash(shard, &request, true)
        {
            // SAFETY: both blocks are the caller's, and the new one has at least `needed` pages.
            unsafe { zeros::copy(block, longer.start.get(), old.size(), false) };
            self.stash_or_release(extent);
            return Some(longer);
        }
        let first = extent.page_range().start;
        let may_vouch = used >= LONG && (first + held - 1) / FRAME < (first + needed - 1) / FRAME;
        if may_vouch && self.looks_filled(first..first + used) {
            request.fill = Fill::Most;
        }
        // SAFETY: the caller's promise.
        unsafe {
            if self.lengthen(extent, &request).is_some() {
                return Some(extent);
            }
            // Room to spare keeps the cost of many small steps linear, whatever lies in their way.
            let mut lengths = [needed.max(held + held / 4), needed].into_iter();
            let relocate =
                |pages| self.relocate(shard, extent, old.size(), Request { pages, ..request });
            let moved = lengths.find_map(relocate)?;
            moved.blocks.set_shard(shard);
            Some(moved)
        }
    }

    /// Resizes a block that is long enough already. If it is not, it is no longer on loan.
    fn resize_within(&self, block: &'static Extent, used: usize, needed: usize) -> bool {
        if block.loan().is_none() && needed >= used {
            return needed <= block.pages.get();
        }
        let mut stash = self.stash(block.blocks.shard()).lock();
        stash.end_loan(block);
        let held = block.pages.get();
        if SHELVED.contains(&held) && stash.may_lend() && !self.is_near_limit() {
            stash.lend(block, needed);
        } else if needed < held {
            self.pages().shorten(block, needed);
        }
        needed <= held
    }

    /// Lengthens a block in place, if the memory after it is free and suits it.
    ///
    /// # Safety
    /// The block is the caller's.
    unsafe fn lengthen(&self, block: &'static Extent, request: &Request) -> Option<()> {
        let old = block.page_range();
        let added = old.end..old.start + request.pages;
        let step = Request {
            pages: added.len(),
            ..*request
        };
        let mut pages = self.pages();
        let mut plan = pages.plan_after(block, &step)?;
        if !plan.is_trusted {
            pages = self.consult(pages, &step, plan);
            plan = pages.plan_after(block, &step)?;
        }
        // A short block would rather be copied than take clean pages while there are dirty ones, or
        // stay among huge pages that would tell nothing of how it is used.
        let is_better_moved = (!plan.is_trusted && block.pool.get() == Pool::Dense)
            || (plan.room.is_none()
                && 2 * step.pages >= old.len()
                && pages.plan(request).room.is_some());
        let can_move = pages.state.has_room_for(request.pages) && !pages.state.is_exhausted;
        if is_better_moved && can_move && old.len() < LONG {
            return None;
        }
        let next = pages.after(block)?;
        let placement = pages.claim(
            next,
            added.clone(),
            old.start..added.end,
            &step,
            plan.is_trusted,
        );
        pages.absorb(block, placement.extent);
        drop(pages);
        // SAFETY: the caller has had no chance to use these pages.
        unsafe { self.shed_spare(&placement, block, added) };
        Some(())
    }

    /// Moves the first `len` bytes of a block to a new one, and frees the old one.
    ///
    /// # Safety
    /// The block is the caller's, and is given up on success. The request is for a longer one.
    unsafe fn relocate(
        &self,
        shard: usize,
        from: &'static Extent,
        len: usize,
        mut request: Request,
    ) -> Option<&'static Extent> {
        let (mut pages, mut plan) = self.prepare(shard, &request);
        if plan.room.is_none() && pages.may_move(from) {
            // The plan may count on dirty pages, but a move adds clean ones.
            let is_trusted = pages.trusts(&request, false);
            drop(pages);
            // SAFETY: the caller's promise.
            if let Some(moved) = unsafe { self.transplant(from, &request, is_trusted) } {
                return Some(moved);
            }
            (pages, plan) = self.prepare(shard, &request);
        }
        let first = from.first_page();
        let copied = pages_for(len);
        // What is copied will be filled, whatever becomes of the rest.
        let mut is_copy_dense = plan.room.is_none() && !plan.is_trusted && copied >= FRAME;
        if is_copy_dense {
            drop(pages);
            is_copy_dense = self.looks_filled(first..first + copied);
            if is_copy_dense {
                request.align = request.align.max(FRAME * PAGE);
            }
            (pages, plan) = self.prepare(shard, &request);
        }
        let placement = pages.allocate(&request, plan)?;
        let (to, target) = (placement.extent, placement.extent.page_range());
        if is_copy_dense {
            pages.advise(frames_within(target.start..target.start + copied));
        }
        drop(pages);
        // SAFETY: both blocks are the caller's, and the new one has no contents beyond the copy.
        unsafe {
            self.copy_and_free(from, to, len);
            self.shed_spare(&placement, to, target.start + copied..target.end);
        }
        Some(to)
    }

    /// Discards what earlier blocks left resident in the spare room of one that has grown, if it may
    /// stay unused while the heap grows around it. Vectors that grow side by side would otherwise each
    /// keep the old copies of two others.
    ///
    /// # Safety
    /// The pages lie in the caller's block, were just placed, and hold nothing.
    unsafe fn shed_spare(&self, placement: &Placement, block: &Extent, spare: Range<usize>) {
        let is_trail = placement.sheds_spare && self.is_big();
        if is_trail && self.map.count_dirty(spare.clone()) >= LEAST_SPARE {
            // SAFETY: the caller's promise.
            unsafe { self.discard(block, &spare) };
        }
    }

    /// Copies `len` bytes of one large block to a new one, and frees the first. A vast source is
    /// discarded as it goes, so that the two are never both resident.
    ///
    /// # Safety
    /// The caller owns both blocks and gives up `from`. Each has at least `len` bytes.
    unsafe fn copy_and_free(&self, from: &'static Extent, to: &Extent, len: usize) {
        let (source, target) = (from.page_range(), to.page_range());
        let resident = (self.map).count_dirty(target.start..target.start + source.len());
        let discards = source.len() - resident >= VAST;
        discards.then(|| self.pages().detach(from));
        for done in (0..source.len()).step_by(DISCARD_STEP) {
            let step = source.start + done..source.end.min(source.start + done + DISCARD_STEP);
            let bytes = len.saturating_sub(done * PAGE).min(step.len() * PAGE);
            let landing = target.start + done..target.start + done + step.len();
            let is_clean = self.map.first_dirty(landing.clone()).is_none();
            // SAFETY: the step lies within both blocks, and is not read again once copied.
            unsafe {
                zeros::copy(
                    from.page(step.start),
                    to.page(landing.start),
                    bytes,
                    is_clean,
                );
                discards.then(|| self.discard_detached(from, step));
            }
        }
        let mut pages = self.pages();
        (!discards).then(|| pages.detach(from));
        pages.coalesce(from, true);
        pages.note_use();
    }

    /// Has the kernel move the pages of a block to a new region. That leaves a hole in the old one.
    ///
    /// # Safety
    /// As for [`relocate`](Self::relocate).
    unsafe fn transplant(
        &self,
        from: &'static Extent,
        request: &Request,
        is_trusted: bool,
    ) -> Option<&'static Extent> {
        let memory = |extent: &Extent| {
            NonNull::slice_from_raw_parts(extent.start.get(), extent.pages.get() * PAGE)
        };
        // The kernel moves one mapping at a time, and advice splits them.
        self.withdraw_advice(from.page_range());
        // SAFETY: the block is the caller's.
        unsafe { self.os.can_move(from.start.get(), memory(from).len()) }.then_some(())?;
        let to = self.pages().begin_move(from, request)?;
        // SAFETY: both are the caller's, and the page heap has forgotten `from`.
        let has_moved = unsafe { self.os.move_pages(memory(from), memory(to)) };
        self.pages()
            .end_move(from, to, has_moved.then_some((request, is_trusted)))
    }
}
