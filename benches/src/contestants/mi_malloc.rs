//! mimalloc as a C program calls it. The `mimalloc` crate always takes the slower aligned calls.

use libmimalloc_sys as mi;
use std::alloc::{GlobalAlloc, Layout};

/// Calls mimalloc's aligned entry points only when the alignment needs them.
pub struct PlainMiMalloc;

/// Whether `malloc` alone gives this alignment: 16 bytes, or less for a smaller block.
#[inline]
fn malloc_aligns(size: usize, align: usize) -> bool {
    align <= 16 && align <= size
}

// SAFETY: mimalloc returns null or a fresh block of the size asked for, and the aligned entry
// points serve every alignment that the plain ones do not promise.
unsafe impl GlobalAlloc for PlainMiMalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: any size is allowed, and a layout's alignment is a power of two.
        unsafe {
            if malloc_aligns(layout.size(), layout.align()) {
                mi::mi_malloc(layout.size()).cast()
            } else {
                mi::mi_malloc_aligned(layout.size(), layout.align()).cast()
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe {
            if malloc_aligns(layout.size(), layout.align()) {
                mi::mi_zalloc(layout.size()).cast()
            } else {
                mi::mi_zalloc_aligned(layout.size(), layout.align()).cast()
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller passes a live block of this allocator.
        unsafe { mi::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block of this allocator.
        unsafe {
            if malloc_aligns(new_size, layout.align()) {
                mi::mi_realloc(block.cast(), new_size).cast()
            } else {
                mi::mi_realloc_aligned(block.cast(), new_size, layout.align()).cast()
            }
        }
    }
}
