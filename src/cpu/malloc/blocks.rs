//! The four operations behind every C entry point. The page map stands in for the `Layout`.

use super::MIN_ALIGN;
use crate::cpu::heap::{Block, HEAP};
use crate::cpu::{cache, reporting, slow_path};
use crate::os;
use crate::os::zeros;
use crate::size_class::{Class, MAX_SMALL};
use core::alloc::Layout;

/// `align` is a power of two, and at least [`MIN_ALIGN`].
#[inline(always)]
pub(super) fn allocate(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    // Rounds the size up to the alignment. Zero wraps around, out of the way of the fast path.
    let last_byte = size.wrapping_sub(1) | (align - 1);
    let Some(class) = Class::of_size(last_byte.wrapping_add(1)) else {
        return allocate_empty_or_large(size, align, zeroed);
    };
    let block = cache::pop(class).or_else(|| allocate_slowly(class))?;
    if zeroed {
        // SAFETY: the new block has at least `size` bytes.
        unsafe { zeros::clear(block, size) };
    }
    Some(block)
}

#[cold]
#[inline(never)]
extern "C" fn allocate_slowly(class: Class) -> Option<Block> {
    reporting::for_c(|| slow_path::allocate_small(class))
}

#[cold]
#[inline(never)]
extern "C" fn allocate_empty_or_large(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    match size {
        0 => allocate(1, align, false),
        _ => reporting::for_c(|| slow_path::allocate_large(size, align, zeroed)),
    }
}

/// # Safety
/// `block` is live, and the caller gives it up.
#[inline(always)]
pub(super) unsafe fn free(block: Block) {
    // SAFETY: the caller's promise, and the page map knows the block's class.
    unsafe {
        match HEAP.class_at(block.addr().get()) {
            Some(class) if cache::push(class, block) => {}
            Some(class) => slow_path::free_small(block, class),
            None => free_large(block),
        }
    }
}

/// # Safety
/// As for [`free`].
#[cold]
#[inline(never)]
unsafe extern "C" fn free_large(block: Block) {
    // SAFETY: it is a large block, and the caller gives it up.
    unsafe {
        large_size(block);
        slow_path::free_large(block);
    }
}

/// # Safety
/// `block` is a live large block. If it is not, this nearly always notices, and ends the process.
#[cold]
#[inline(never)]
unsafe extern "C" fn large_size(block: Block) -> usize {
    // SAFETY: the caller's promise.
    unsafe { HEAP.large_size(block) }.unwrap_or_else(|| {
        os::fatal("a pointer did not come from this allocator, or was freed already")
    })
}

/// # Safety
/// `block` is live.
#[inline(always)]
pub(super) unsafe fn usable_size(block: Block) -> usize {
    // SAFETY: a live block that has no class is large.
    (HEAP.class_at(block.addr().get())).map_or_else(|| unsafe { large_size(block) }, Class::size)
}

/// A large block that moved has a quarter to spare, which later growth must find there.
#[inline(always)]
fn suits(held: usize, size: usize) -> bool {
    size <= held && size + MIN_ALIGN > held - held / 4
}

/// As [`large_size`], and counts the block as resized if it suits `size` as it is.
///
/// # Safety
/// As for [`large_size`], and the block is the caller's.
#[cold]
#[inline(never)]
unsafe extern "C" fn large_size_for(block: Block, size: usize) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        let held = large_size(block);
        suits(held, size).then(|| slow_path::recount(HEAP.asked_bytes(block), block, size));
        held
    }
}

/// # Safety
/// `block` is live, and on success the caller gives it up. `size` is not zero.
#[inline(always)]
pub(super) unsafe fn resize(block: Block, size: usize) -> Option<Block> {
    // SAFETY: the caller's promise. Only large blocks are longer than `MAX_SMALL`, and a new block
    // is another one.
    unsafe {
        let class = HEAP.class_at(block.addr().get());
        let held = class.map_or_else(|| large_size_for(block, size), Class::size);
        if suits(held, size) {
            return Some(block);
        }
        if held.min(size) > MAX_SMALL {
            let old = Layout::from_size_align(held, MIN_ALIGN).ok()?;
            Layout::from_size_align(size, MIN_ALIGN).ok()?;
            return reporting::for_c(|| slow_path::resize_large(block, old, size));
        }
        let Some(target) = allocate(size, MIN_ALIGN, false) else {
            // C programs count on shrinking never to fail.
            return (size <= held).then_some(block);
        };
        zeros::copy(block, target, held.min(size), false);
        free(block);
        Some(target)
    }
}
