//! The four operations behind every C entry point, in checked mode: a block's tag has its layout.
//!
//! They are never sampled: the unwinder that a sample needs calls `malloc` under its own lock.

#[path = "blocks.rs"]
mod unchecked;

use super::MIN_ALIGN;
use crate::cpu::heap::Block;
use crate::cpu::{checked, reporting};
use core::alloc::Layout;

fn for_c(allocate: impl FnOnce() -> Option<Block>) -> Option<Block> {
    reporting::for_c(|| checked::uncounted(allocate))
}

/// `align` is a power of two, and at least [`MIN_ALIGN`].
pub(super) fn allocate(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    if !checked::is_on() {
        return unchecked::allocate(size, align, zeroed);
    }
    let layout = Layout::from_size_align(size.max(1), align).ok()?;
    for_c(|| checked::allocate(layout, zeroed))
}

/// # Safety
/// No other thread uses the block, and the caller gives it up.
pub(super) unsafe fn free(block: Block) {
    // SAFETY: the caller's promise.
    unsafe {
        match checked::is_on() {
            true => checked::free(block, checked::layout_of(block)),
            false => unchecked::free(block),
        }
    }
}

/// Just what was asked for, so that any overrun shows.
///
/// # Safety
/// No other thread frees the block.
pub(super) unsafe fn usable_size(block: Block) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        match checked::is_on() {
            true => checked::layout_of(block).size(),
            false => unchecked::usable_size(block),
        }
    }
}

/// # Safety
/// As for [`free`], but on failure the block stays. `size` is not zero.
pub(super) unsafe fn resize(block: Block, size: usize) -> Option<Block> {
    // SAFETY: the caller's promise.
    unsafe {
        if !checked::is_on() {
            return unchecked::resize(block, size);
        }
        let old = checked::layout_of(block);
        let new = Layout::from_size_align(size, old.align()).ok()?;
        // C programs count on shrinking never to fail.
        for_c(|| checked::resize(block, old, new)).or((size <= old.size()).then_some(block))
    }
}
