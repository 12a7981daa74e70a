//! Large blocks: one extent each.

use super::extent::{Extent, Role};
use super::purge::DISCARD_STEP;
use super::stash::NO_STASH;
use super::{Block, Heap, PAGE};
use crate::os::Memory;
use core::alloc::Layout;

/// From this many pages on, touching memory that the program may never use costs more than
/// faulting it in again: dirty runs are discarded, not cleared, and a move discards its source.
const VAST: usize = (32 << 20) / PAGE;

fn pages_for(size: usize) -> usize {
    size.div_ceil(PAGE).max(1)
}

impl<M: Memory> Heap<M> {
    pub(crate) fn allocate_large(
        &self,
        shard: usize,
        layout: Layout,
        zeroed: bool,
    ) -> Option<Block> {
        let (pages, align) = (pages_for(layout.size()), layout.align());
        if align <= PAGE
            && let Some(extent) = self.unstash(shard, pages)
        {
            if zeroed {
                // SAFETY: the block is not handed out yet, and is long enough.
                unsafe { extent.start.get().write_bytes(0, layout.size()) };
            }
            return Some(extent.start.get());
        }
        let extent = (self.pages_after_stashes(shard, pages, align, Role::Large)).allocate(
            pages,
            align,
            Role::Large,
        )?;
        extent.blocks.set_shard(shard);
        if zeroed {
            self.clear_dirty_pages(extent);
        }
        Some(extent.start.get())
    }

    /// Zeroes a block that has just left the page heap.
    fn clear_dirty_pages(&self, extent: &Extent) {
        let mut rest = extent.page_range();
        while let Some(run) = self.map.first_dirty_run(rest.clone()) {
            rest.start = run.end;
            // SAFETY: the block is not handed out yet.
            let discarded = (run.len() >= VAST).then(|| unsafe { self.discard(extent, &run) });
            let clean = discarded.flatten().unwrap_or(run.end..run.end);
            for dirty in [run.start..clean.start, clean.end..run.end] {
                // SAFETY: these pages are part of the block.
                unsafe { extent.page(dirty.start).write_bytes(0, dirty.len() * PAGE) };
            }
        }
    }

    /// Returns how many bytes that freed.
    ///
    /// # Safety
    /// `block` is a live large block of this heap, and the caller gives it up.
    pub(crate) unsafe fn free_large(&self, block: Block) -> usize {
        let extent = self.extent_of(block);
        let len = extent.pages.get() * PAGE;
        self.stash_or_release(extent);
        len
    }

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
        let (held, needed) = (extent.pages.get(), pages_for(size));
        if needed <= held {
            if needed < pages_for(old.size()) {
                extent.blocks.set_shard(NO_STASH);
                self.pages().shorten(extent, needed);
            }
            return Some(block);
        }
        extent.blocks.set_shard(NO_STASH);
        if self.pages().lengthen(extent, needed).is_some() {
            return Some(block);
        }
        // Room to spare keeps the cost of many small steps linear, whatever lies in their way.
        let roomy = needed.max(held + held / 4);
        let mut pages = self.pages_after_stashes(shard, roomy, old.align(), Role::Large);
        let moved = (pages.allocate(roomy, old.align(), Role::Large))
            .or_else(|| pages.allocate(needed, old.align(), Role::Large))?;
        drop(pages);
        moved.blocks.set_shard(NO_STASH);
        // SAFETY: the caller gives up the old block, and the new one is longer.
        unsafe { self.relocate(extent, moved, old.size()) };
        Some(moved.start.get())
    }

    /// Copies `len` bytes of one large block to another, and frees the first.
    ///
    /// # Safety
    /// The caller owns both blocks and gives up `from`. Each has at least `len` bytes.
    unsafe fn relocate(&self, from: &'static Extent, to: &Extent, len: usize) {
        let (source, target) = (from.page_range(), to.page_range());
        let resident = self
            .map
            .count_dirty(target.start..target.start + source.len());
        if source.len() - resident < VAST {
            // SAFETY: distinct blocks of at least `len` bytes.
            unsafe { (to.start.get()).copy_from_nonoverlapping(from.start.get(), len) };
            return self.pages().release(from);
        }
        self.pages().detach(from);
        for done in (0..source.len()).step_by(DISCARD_STEP) {
            let step = source.start + done..source.end.min(source.start + done + DISCARD_STEP);
            let bytes = len.saturating_sub(done * PAGE).min(step.len() * PAGE);
            // SAFETY: the step lies within both blocks, and is not read again once copied.
            unsafe {
                (to.page(target.start + done))
                    .copy_from_nonoverlapping(from.page(step.start), bytes);
                self.discard_detached(from, step);
            }
        }
        let mut pages = self.pages();
        pages.coalesce(from, true);
        pages.note_use();
    }
}
