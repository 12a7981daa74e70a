//! The part of a cache that holds large blocks.

use crate::cpu::heap::Buffers;
use core::cell::UnsafeCell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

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
    pub(super) unsafe fn with_same_room<T>(&self, work: impl FnOnce(&mut Buffers) -> T) -> T {
        // SAFETY: the caller's promise.
        let buffers = unsafe { &mut *self.buffers.get() };
        let result = work(buffers);
        self.bytes.store(buffers.bytes(), Relaxed);
        result
    }
}
