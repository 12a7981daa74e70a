//! The `GlobalAlloc` implementation for targets without an OS layer.

use core::alloc::{GlobalAlloc, Layout};
use std::alloc::System;

/// The allocator. On this target it forwards to [`System`].
#[derive(Clone, Copy, Debug, Default)]
pub struct BanditAlloc;

// SAFETY: every call goes to `System` as it is.
unsafe impl GlobalAlloc for BanditAlloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { System.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { System.realloc(block, layout, new_size) }
    }
}
