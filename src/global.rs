//! The `GlobalAlloc` implementation: the fast paths.

use crate::cache::Block;
use crate::size_class::Class;
use crate::{cache, refill};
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
fn raw(block: Option<Block>) -> *mut u8 {
    block.map_or(ptr::null_mut(), NonNull::as_ptr)
}

#[inline(always)]
fn allocate(class: Option<Class>, size: usize, align: usize) -> Option<Block> {
    match class {
        Some(class) => cache::pop(class).or_else(|| refill::allocate_small(class)),
        None => refill::allocate_large(size, align, false),
    }
}

/// # Safety
/// `block` is live, and of `class` or else large. The caller gives it up.
#[inline(always)]
unsafe fn free(block: Block, class: Option<Class>) {
    // SAFETY: the caller's promise.
    unsafe {
        match class {
            Some(class) if cache::push(class, block) => {}
            Some(class) => refill::free_small(block, class),
            None => refill::free_large(block),
        }
    }
}

/// Resizes a block that is large before or after, or both.
///
/// # Safety
/// As for [`GlobalAlloc::realloc`], with the layout given in parts.
#[cold]
#[inline(never)]
unsafe extern "C" fn resize_with_large(
    block: Block,
    size: usize,
    align: usize,
    new_size: usize,
) -> Option<Block> {
    let old = Layout::from_size_align(size, align).ok()?;
    let new = Layout::from_size_align(new_size, align).ok()?;
    // SAFETY: the caller's promise.
    unsafe {
        match (Class::of(old), Class::of(new)) {
            (None, None) => refill::resize_large(block, old, new_size),
            (from, to) => relocate(
                block,
                from,
                allocate(to, new_size, align)?,
                size.min(new_size),
            ),
        }
    }
}

/// Copies `len` bytes to `target`, frees `block`, and returns `target`.
///
/// # Safety
/// As for [`free`]. `target` is another live block, and both have at least `len` bytes.
#[inline(always)]
unsafe fn relocate(block: Block, class: Option<Class>, target: Block, len: usize) -> Option<Block> {
    // SAFETY: the caller's promise.
    unsafe {
        target.copy_from_nonoverlapping(block, len);
        free(block, class);
    }
    Some(target)
}

// SAFETY: a layout always maps to the same class, whose blocks fit it, or else to an extent of its
// own. The heap hands out each block once, and nothing on these paths unwinds.
unsafe impl GlobalAlloc for BanditAlloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        raw(allocate(Class::of(layout), layout.size(), layout.align()))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live block that has this layout.
        unsafe { free(NonNull::new_unchecked(block), Class::of(layout)) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        raw(match Class::of(layout) {
            None => refill::allocate_large(size, align, true),
            class => allocate(class, size, align).inspect(|block| {
                // SAFETY: the new block has at least `size` bytes.
                unsafe { block.write_bytes(0, size) }
            }),
        })
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: the caller gives up a live block that has `layout`, and vouches for the new size.
        unsafe {
            let block = NonNull::new_unchecked(block);
            let new = Layout::from_size_align_unchecked(new_size, align);
            raw(match (Class::of(layout), Class::of(new)) {
                (Some(from), Some(to)) if from == to => Some(block),
                (from @ Some(_), to @ Some(_)) => allocate(to, new_size, align)
                    .and_then(|target| relocate(block, from, target, size.min(new_size))),
                _ => resize_with_large(block, size, align, new_size),
            })
        }
    }
}
