//! The `Allocator` trait of `allocator-api2`, on top of `GlobalAlloc`.

use crate::cpu::global::BanditAlloc;
use crate::cpu::heap::PAGE;
use crate::size_class::Class;
use allocator_api2::alloc::{AllocError, Allocator};
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

/// The layout of the whole block that serves `layout`. Any size from the one asked for up to this
/// one gives the same answer, so the caller may name any of them later.
#[inline]
fn whole(layout: Layout) -> Layout {
    let size = match Class::of(layout) {
        _ if cfg!(not(native)) => layout.size(),
        Some(class) => class.size(),
        None => layout.size().next_multiple_of(PAGE),
    };
    // A size too near the limit to round up is refused by the heap anyway.
    Layout::from_size_align(size, layout.align()).unwrap_or(layout)
}

/// Gives `allocate` the layout of the whole block, unless that is empty.
#[inline(always)]
fn obtain(
    layout: Layout,
    allocate: impl FnOnce(Layout) -> *mut u8,
) -> Result<NonNull<[u8]>, AllocError> {
    let layout = whole(layout);
    let start = match layout.size() {
        0 => ptr::without_provenance_mut(layout.align()),
        _ => allocate(layout),
    };
    NonNull::new(ptr::slice_from_raw_parts_mut(start, layout.size())).ok_or(AllocError)
}

/// # Safety
/// `block` is live and fits `old`. On success the caller gives it up.
#[inline]
unsafe fn resize(
    block: NonNull<u8>,
    old: Layout,
    new: Layout,
) -> Result<NonNull<[u8]>, AllocError> {
    // SAFETY: the caller's promise. `realloc` gets no empty layout, and a new block is another one.
    unsafe {
        if old.align() == new.align() && old.size() > 0 && new.size() > 0 {
            let realloc = |new: Layout| BanditAlloc.realloc(block.as_ptr(), whole(old), new.size());
            return obtain(new, realloc);
        }
        let target = BanditAlloc.allocate(new)?;
        block.copy_to_nonoverlapping(target.cast(), old.size().min(new.size()));
        BanditAlloc.deallocate(block, old);
        Ok(target)
    }
}

/// Lets one collection use the heap, whatever the global allocator is. The length of a block is its
/// usable size.
///
/// ```
/// use allocator_api2::vec::Vec;
/// use banditalloc::BanditAlloc;
///
/// let mut squares = Vec::new_in(BanditAlloc);
/// squares.extend((0..1000u64).map(|n| n * n));
/// assert_eq!(squares[999], 998_001);
/// ```
// SAFETY: all values share one heap, and each block is allocated and freed with one layout.
unsafe impl Allocator for BanditAlloc {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the layout is not empty.
        obtain(layout, |layout| unsafe { self.alloc(layout) })
    }

    #[inline]
    fn allocate_zeroed(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the layout is not empty.
        obtain(layout, |layout| unsafe { self.alloc_zeroed(layout) })
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() > 0 {
            // SAFETY: the caller gives up a block that was allocated with this whole layout.
            unsafe { self.dealloc(block.as_ptr(), whole(layout)) }
        }
    }

    #[inline]
    unsafe fn grow(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller's promise.
        unsafe { resize(block, old, new) }
    }

    #[inline]
    unsafe fn shrink(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller's promise.
        unsafe { resize(block, old, new) }
    }
}
