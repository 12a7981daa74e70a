//! The four operations behind every C entry point, for targets that have no page map: each block
//! comes from the system allocator, with its layout in front.

use super::MIN_ALIGN;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;
use std::alloc::System;

const _: () = assert!(size_of::<Layout>() <= MIN_ALIGN);

/// `align` is a power of two, and at least [`MIN_ALIGN`].
pub(super) fn allocate(size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
    let layout = Layout::from_size_align(size.max(1).checked_add(align)?, align).ok()?;
    // SAFETY: the layout is not empty, and its first `align` bytes have room for the header.
    unsafe {
        let start = match zeroed {
            true => System.alloc_zeroed(layout),
            false => System.alloc(layout),
        };
        let block = NonNull::new(start)?.add(align);
        block.cast::<Layout>().sub(1).write(layout);
        Some(block)
    }
}

/// # Safety
/// `block` is live.
unsafe fn header(block: NonNull<u8>) -> Layout {
    // SAFETY: `allocate` wrote it.
    unsafe { block.cast::<Layout>().sub(1).read() }
}

/// # Safety
/// `block` is live, and the caller gives it up.
pub(super) unsafe fn free(block: NonNull<u8>) {
    // SAFETY: the caller's promise.
    unsafe {
        let layout = header(block);
        System.dealloc(block.sub(layout.align()).as_ptr(), layout);
    }
}

/// # Safety
/// `block` is live.
pub(super) unsafe fn usable_size(block: NonNull<u8>) -> usize {
    // SAFETY: the caller's promise.
    let layout = unsafe { header(block) };
    layout.size() - layout.align()
}

/// # Safety
/// `block` is live, and on success the caller gives it up.
pub(super) unsafe fn resize(block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise. The new layout is valid, and keeps room for the header.
    unsafe {
        let (old, align) = (header(block), header(block).align());
        let new = Layout::from_size_align(size.checked_add(align)?, align).ok()?;
        let start = System.realloc(block.sub(align).as_ptr(), old, new.size());
        let block = NonNull::new(start)?.add(align);
        block.cast::<Layout>().sub(1).write(new);
        Some(block)
    }
}
