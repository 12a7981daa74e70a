//! Taking and keeping a thread's own buffers.

use super::thread_cache::Entered;
use crate::cpu::heap::{Block, Buffers, HEAP};
use core::alloc::Layout;

impl Entered<'_> {
    #[inline]
    pub(crate) fn with_buffers<T>(&mut self, work: impl FnOnce(&mut Buffers) -> T) -> T {
        // SAFETY: this thread is the owner, and is busy.
        unsafe { self.cache.shared.buffers.with(work) }
    }

    #[inline]
    pub(crate) fn take_buffer(self, size: usize, align: usize) -> Option<Block> {
        // SAFETY: this thread is the owner, and is busy.
        unsafe { (self.cache.shared.buffers).with_same_room(|own| own.take(size, align)) }
    }

    /// # Safety
    /// As for [`Buffers::keep`].
    #[inline]
    pub(crate) unsafe fn keep_buffer(self, block: Block) -> Option<usize> {
        // SAFETY: this thread is the owner, and is busy; and the caller's promise.
        unsafe { (self.cache.shared.buffers).with_same_room(|own| own.keep(&HEAP, block)) }
    }

    /// Takes one of this thread's buffers, or notes that it has none to suit.
    pub(crate) fn allocate_buffer(mut self, layout: Layout) -> Option<Block> {
        self.with_buffers(|buffers| {
            let block = buffers.take(layout.size(), layout.align());
            block.is_none().then(|| buffers.miss(&HEAP, layout));
            block
        })
    }
}
