//! The fast paths. A layout always maps to the same class, or else to an extent of its own, so a
//! block needs no header. The `profile` and `checked` layers wrap these three functions.

use crate::cpu::cache::Block;
use crate::cpu::{cache, slow_path};
use crate::os::zeros;
use crate::size_class::Class;
use core::alloc::Layout;

/// The layout is not empty.
#[inline(always)]
pub(crate) fn allocate(layout: Layout, zeroed: bool) -> Option<Block> {
    let (size, align) = (layout.size(), layout.align());
    match Class::of(layout) {
        None => slow_path::allocate_large(size, align, zeroed),
        class => take(class, size, align).inspect(|&block| {
            if zeroed {
                // SAFETY: the new block has at least `size` bytes.
                unsafe { zeros::clear(block, size) }
            }
        }),
    }
}

/// # Safety
/// `block` is live, came from this layer with `layout`, and is given up.
#[inline(always)]
pub(crate) unsafe fn free(block: Block, layout: Layout) {
    // SAFETY: the caller's promise.
    unsafe { put(block, Class::of(layout)) }
}

/// # Safety
/// As for [`free`], but on failure the block stays. `new` is not empty, and has the same alignment.
#[inline(always)]
pub(crate) unsafe fn resize(block: Block, old: Layout, new: Layout) -> Option<Block> {
    let (size, align) = (new.size(), new.align());
    // SAFETY: the caller's promise.
    unsafe {
        match (Class::of(old), Class::of(new)) {
            (Some(from), Some(to)) if from == to => Some(block),
            (from @ Some(_), to @ Some(_)) => {
                relocate(block, from, take(to, size, align)?, size.min(old.size()))
            }
            _ => resize_with_large(block, old.size(), align, size),
        }
    }
}

#[inline(always)]
fn take(class: Option<Class>, size: usize, align: usize) -> Option<Block> {
    match class {
        Some(class) => cache::pop(class).or_else(|| slow_path::allocate_small(class)),
        None => slow_path::allocate_large(size, align, false),
    }
}

/// # Safety
/// `block` is live, and of `class` or else large. The caller gives it up.
#[inline(always)]
unsafe fn put(block: Block, class: Option<Class>) {
    // SAFETY: the caller's promise.
    unsafe {
        match class {
            Some(class) if cache::push(class, block) => {}
            Some(class) => slow_path::free_small(block, class),
            None => slow_path::free_large(block),
        }
    }
}

/// Resizes a block that is large before or after, or both.
///
/// # Safety
/// As for [`resize`], with the layout given in parts.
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
            (None, None) => slow_path::resize_large(block, old, new_size),
            (from, to) => relocate(block, from, take(to, new_size, align)?, size.min(new_size)),
        }
    }
}

/// Copies `len` bytes to `target`, frees `block`, and returns `target`.
///
/// # Safety
/// As for [`put`]. `target` is another live block, and both have at least `len` bytes.
#[inline(always)]
unsafe fn relocate(block: Block, class: Option<Class>, target: Block, len: usize) -> Option<Block> {
    // SAFETY: the caller's promise.
    unsafe {
        zeros::copy(block, target, len, false);
        put(block, class);
    }
    Some(target)
}
