//! The buffers that one thread keeps for itself, so that it takes no lock for them.
//!
//! No other thread can use them until this one parks, so the room is earned: only a thread that asks
//! for buffers in quick succession gets any, and only as much as would have saved it a miss.

use super::Heap;
use super::parts::shelf::{BUFFER, ThreadShelf};
use super::parts::units::{Block, PAGE, pages_for};
use crate::os;
use crate::os::Memory;
use core::alloc::Layout;
use core::time::Duration;

const MAX_ROOM: usize = (16 << 20) / PAGE;

/// In bins, so a buffer is at most half as long again as it need be.
const REACH: u32 = 3;

/// Misses come in quick succession if a run of them takes no longer than this.
const RUN: u32 = 32;
const QUICK: Duration = Duration::from_millis(2);

/// Counts are in pages. Invariant: the shelf holds at most `room`.
pub(crate) struct Buffers {
    room: usize,
    /// The least that the shelf has held since it was last reviewed: so much was never needed.
    unneeded: usize,
    /// What was freed for want of room, and not yet missed.
    spilled: usize,
    /// The misses of the present run, what they have earned, and when it began.
    misses: u32,
    earned: usize,
    since: Duration,
    /// How often the thread has been busy with other sizes since it asked for a buffer.
    neglect: u8,
    shelf: ThreadShelf,
}

impl Buffers {
    pub(crate) const fn new() -> Self {
        Self {
            room: 0,
            unneeded: 0,
            spilled: 0,
            misses: 0,
            earned: 0,
            since: Duration::ZERO,
            neglect: 0,
            shelf: ThreadShelf::new(),
        }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.shelf.pages * PAGE
    }

    #[inline]
    pub(crate) fn room_in_bytes(&self) -> usize {
        self.room * PAGE
    }

    /// A block for `layout`, with any contents. What was asked of it is noted.
    #[inline]
    pub(crate) fn take(&mut self, size: usize, align: usize) -> Option<Block> {
        let pages = size.wrapping_add(PAGE - 1) / PAGE;
        (BUFFER.contains(&pages) && align <= PAGE).then_some(())?;
        self.neglect = 0;
        let bin = (self.shelf.sure_fit(pages, REACH)).or_else(|| self.shelf.close_fit(pages))?;
        let block = self.shelf.take(bin)?;
        self.unneeded = self.unneeded.min(self.shelf.pages);
        block.blocks.asked().set((pages * PAGE) as u64);
        Some(block.start.get())
    }

    /// Keeps a block if it is a buffer, and there is room. Returns the bytes that were asked of it.
    ///
    /// # Safety
    /// `block` is a live large block of `heap`, and is given up if it is kept.
    #[inline]
    pub(crate) unsafe fn keep(&mut self, heap: &Heap<impl Memory>, block: Block) -> Option<usize> {
        let block = heap.extent_of(block);
        let fits = block.loan().is_none()
            && !block.is_resized.get()
            && BUFFER.contains(&block.pages.get())
            && self.shelf.pages + block.pages.get() <= self.room;
        fits.then(|| self.shelf.put(block))?;
        Some(block.blocks.asked().get() as usize)
    }

    /// Notes that the heap has to serve `layout`.
    pub(crate) fn miss(&mut self, heap: &Heap<impl Memory>, layout: Layout) {
        let pages = pages_for(layout.size());
        if !BUFFER.contains(&pages) || layout.align() > PAGE {
            return;
        }
        let avoidable = pages.min(self.spilled);
        (self.spilled, self.earned) = (self.spilled - avoidable, self.earned + avoidable);
        self.misses += 1;
        if self.misses == RUN {
            let now = os::now();
            if now.saturating_sub(self.since) <= QUICK && !heap.is_near_limit() {
                self.room = (self.room + self.earned).min(MAX_ROOM);
            }
            (self.misses, self.earned, self.since) = (0, 0, now);
        }
    }

    /// Frees a block, or keeps it in place of others. Returns its length in bytes.
    ///
    /// # Safety
    /// `block` is a live large block of `heap`, and the caller gives it up.
    pub(crate) unsafe fn free(&mut self, heap: &Heap<impl Memory>, block: Block) -> usize {
        let extent = heap.extent_of(block);
        let used = extent.usable_pages();
        // The shelf would fill up with lengths that nobody asks for.
        if BUFFER.contains(&used) && !extent.is_resized.get() {
            if self.room > 0 {
                heap.end_loan(extent);
                let pages = extent.pages.get();
                if pages <= (used + used / 2).min(self.room).min(*BUFFER.end()) {
                    let evicted = self.trim(heap, self.room - pages);
                    self.spilled = (self.spilled + evicted).min(MAX_ROOM);
                    self.shelf.put(extent);
                    return pages * PAGE;
                }
            }
            self.spilled = (self.spilled + used).min(MAX_ROOM);
        }
        // SAFETY: the caller's promise.
        unsafe { heap.free_large(block) }
    }

    /// Frees buffers until at most `pages` are left, and counts the pages that went.
    fn trim(&mut self, heap: &Heap<impl Memory>, pages: usize) -> usize {
        let before = self.shelf.pages;
        while self.shelf.pages > pages
            && let Some(block) = self.shelf.evict()
        {
            heap.stash_or_release(block);
        }
        self.unneeded = self.unneeded.min(self.shelf.pages);
        before - self.shelf.pages
    }

    /// After a timed purge: gives up what was not needed since the last one, and the room for it.
    pub(crate) fn review(&mut self, heap: &Heap<impl Memory>) {
        self.room -= self.trim(heap, self.shelf.pages - self.unneeded);
        self.unneeded = self.shelf.pages;
    }

    /// The thread has moved about a mebibyte through slow paths. If it has gone on to other sizes,
    /// they should get these pages.
    pub(crate) fn note_load(&mut self, heap: &Heap<impl Memory>) {
        const PATIENCE: u8 = 4;
        self.neglect = self.neglect.saturating_add(1);
        if self.neglect > PATIENCE {
            self.trim(heap, 0);
        }
    }

    /// Frees all, and gives up the room.
    pub(crate) fn flush(&mut self, heap: &Heap<impl Memory>) {
        self.trim(heap, 0);
        (self.room, self.spilled, self.earned) = (0, 0, 0);
    }

    #[cfg(test)]
    pub(super) fn with_full_room() -> Self {
        Self {
            room: MAX_ROOM,
            ..Self::new()
        }
    }
}
