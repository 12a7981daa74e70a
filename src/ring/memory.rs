//! The bytes behind a ring.

use super::error::RingError;
use std::alloc::{self, Layout};
use std::ptr::NonNull;

/// Every block starts at a multiple of this many bytes, and takes a multiple of it.
pub const ALIGN: usize = 64;

/// Uninitialised memory aligned to [`ALIGN`], reached only through raw pointers.
#[derive(Debug)]
pub(crate) struct Memory {
    base: NonNull<u8>,
    layout: Layout,
}

// SAFETY: it owns its allocation and never reads or writes it.
unsafe impl Send for Memory {}

impl Memory {
    /// Allocates `bytes`, rounded up to a multiple of [`ALIGN`].
    pub(crate) fn new(bytes: usize) -> Result<Self, RingError> {
        let refused = RingError::Capacity { requested: bytes };
        let layout = match Layout::from_size_align(bytes, ALIGN) {
            Ok(layout) if bytes > 0 => layout.pad_to_align(),
            _ => return Err(refused),
        };
        // SAFETY: the size is not zero.
        let base = NonNull::new(unsafe { alloc::alloc(layout) }).ok_or(refused)?;
        Ok(Self { base, layout })
    }

    pub(crate) fn len(&self) -> usize {
        self.layout.size()
    }

    /// # Safety
    /// `offset` is at most [`len`](Self::len).
    #[inline]
    pub(crate) unsafe fn at(&self, offset: usize) -> NonNull<u8> {
        debug_assert!(offset <= self.len());
        // SAFETY: in bounds by the contract.
        unsafe { self.base.add(offset) }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it with this layout.
        unsafe { alloc::dealloc(self.base.as_ptr(), self.layout) }
    }
}
