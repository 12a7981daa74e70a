//! The `GlobalAlloc` implementation.

#[cfg(feature = "checked")]
use crate::cpu::checked as layer;
#[cfg(not(any(feature = "checked", feature = "profile")))]
use crate::cpu::fast_path as layer;
#[cfg(all(feature = "profile", not(feature = "checked")))]
use crate::cpu::profile::sampler as layer;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

/// The allocator. All values of this type share one heap.
///
/// ```
/// #[global_allocator]
/// static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
///
/// let squares: Vec<u64> = (0..1000).map(|n| n * n).collect();
/// assert_eq!(squares[999], 998_001);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct BanditAlloc;

#[inline(always)]
fn raw(block: Option<NonNull<u8>>) -> *mut u8 {
    block.map_or(ptr::null_mut(), NonNull::as_ptr)
}

// SAFETY: the layer hands out each block once, fit for its layout, and never unwinds.
unsafe impl GlobalAlloc for BanditAlloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        raw(layer::allocate(layout, false))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live block that has this layout.
        unsafe { layer::free(NonNull::new_unchecked(block), layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        raw(layer::allocate(layout, true))
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller gives up a live block that has `layout`, and vouches for the new size.
        unsafe {
            let new = Layout::from_size_align_unchecked(new_size, layout.align());
            raw(layer::resize(NonNull::new_unchecked(block), layout, new))
        }
    }
}
