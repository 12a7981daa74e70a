//! Large blocks: one extent each.

use super::Heap;
use super::pages::placement::{Fill, Request};
use super::parts::evidence::{Kind, Origin};
use super::parts::extent::{Extent, Role};
use super::parts::units::{Block, FRAME, PAGE, Pool, VAST, pages_for};
use crate::os::Memory;
use crate::os::zeros;
use core::alloc::Layout;
use core::ops::Range;

impl Request {
    pub(super) fn large(pages: usize, align: usize, origin: Origin) -> Self {
        Self {
            pages,
            align,
            role: Role::Large,
            fill: Kind::of(pages.saturating_mul(PAGE), origin).map_or(Fill::Most, Fill::Like),
        }
    }
}

impl<M: Memory> Heap<M> {
    pub(crate) fn allocate_large(
        &self,
        shard: usize,
        layout: Layout,
        zeroed: bool,
    ) -> Option<Block> {
        let origin = if zeroed {
            Origin::Zeroed
        } else {
            Origin::Plain
        };
        let request = Request::large(pages_for(layout.size()), layout.align(), origin);
        if let Some(extent) = self.unstash(shard, &request, false) {
            if zeroed {
                let first = extent.first_page();
                let is_trusted = extent.pool.get() == Pool::Dense;
                // SAFETY: the block is not handed out yet, and a flush leaves it these pages.
                unsafe { self.clear(extent, first..first + request.pages, is_trusted) };
            }
            extent.is_resized.set(false);
            return Some(extent.start.get());
        }
        let placement = {
            let (mut page_heap, plan) = self.prepare(shard, &request);
            page_heap.allocate(&request, plan)?
        };
        placement.extent.blocks.set_shard(shard);
        placement.extent.is_resized.set(false);
        if zeroed {
            self.clear_dirty_pages(placement.extent, placement.is_trusted);
        }
        Some(placement.extent.start.get())
    }

    /// Zeroes a block that has just left the page heap.
    fn clear_dirty_pages(&self, extent: &Extent, is_trusted: bool) {
        let mut rest = extent.page_range();
        while let Some(run) = self.map.first_dirty_run(rest.clone()) {
            rest.start = run.end;
            // SAFETY: the block is not handed out yet.
            unsafe { self.clear(extent, run, is_trusted) };
        }
    }

    /// Zeroes a run of pages. Discarding is quicker than clearing where few are resident, and does not
    /// let the few of each use add up.
    ///
    /// # Safety
    /// The pages lie in `extent`, and the caller may overwrite them.
    unsafe fn clear(&self, extent: &Extent, run: Range<usize>, is_trusted: bool) {
        let is_thin = || !is_trusted && run.len() >= FRAME / 2 && !self.looks_filled(run.clone());
        // SAFETY: the caller's promise.
        unsafe {
            let discarded = (run.len() >= VAST || is_thin()).then(|| self.discard(extent, &run));
            let clean = discarded.flatten().unwrap_or(run.end..run.end);
            for dirty in [run.start..clean.start, clean.end..run.end] {
                zeros::clear(extent.page(dirty.start), dirty.len() * PAGE);
            }
        }
    }

    /// Notes the size that the program has asked of a block, and returns it rounded up to pages.
    ///
    /// # Safety
    /// `block` is a live large block of this heap, and the caller's.
    #[inline]
    pub(crate) unsafe fn note_asked(&self, block: Block, size: usize) -> usize {
        let bytes = pages_for(size) * PAGE;
        self.extent_of(block).blocks.asked().set(bytes as u64);
        bytes
    }

    /// # Safety
    /// As for [`note_asked`](Self::note_asked).
    #[inline]
    pub(crate) unsafe fn asked_bytes(&self, block: Block) -> usize {
        self.extent_of(block).blocks.asked().get() as usize
    }

    /// Returns how many bytes that freed.
    ///
    /// # Safety
    /// `block` is a live large block of this heap, and the caller gives it up.
    pub(crate) unsafe fn free_large(&self, block: Block) -> usize {
        let extent = self.extent_of(block);
        let len = extent.usable_pages() * PAGE;
        self.stash_or_release(extent);
        len
    }
}
