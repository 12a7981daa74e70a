//! The part of a cache that holds large blocks.

use super::thread_cache::Entered;
use crate::heap::{Block, Buffers, HEAP};
use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A thread's buffers, which the handover guards, and their sums for any thread to read.
pub(super) struct SharedBuffers {
    bytes: AtomicUsize,
    room: AtomicUsize,
    buffers: UnsafeCell<Buffers>,
}

// SAFETY: `with` is the only way to the buffers.
unsafe impl Sync for SharedBuffers {}

impl SharedBuffers {
    pub(super) const fn new() -> Self {
        Self {
            bytes: AtomicUsize::new(0),
            room: AtomicUsize::new(0),
            buffers: UnsafeCell::new(Buffers::new()),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(super) fn room(&self) -> usize {
        self.room.load(Relaxed)
    }

    /// # Safety
    /// The caller is the busy owner, or a collector that has emptied the cache and kept the lock.
    pub(super) unsafe fn with<T>(&self, work: impl FnOnce(&mut Buffers) -> T) -> T {
        // SAFETY: the caller's promise.
        unsafe {
            self.with_same_room(|buffers| {
                let result = work(buffers);
                self.room.store(buffers.room_in_bytes(), Relaxed);
                result
            })
        }
    }

    /// # Safety
    /// As for [`with`](Self::with).
    #[inline]
    unsafe fn with_same_room<T>(&self, work: impl FnOnce(&mut Buffers) -> T) -> T {
        // SAFETY: the caller's promise.
        let buffers = unsafe { &mut *self.buffers.get() };
        let result = work(buffers);
        self.bytes.store(buffers.bytes(), Relaxed);
        result
    }
}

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
