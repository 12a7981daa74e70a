//! The slow paths: all that happens when a free list cannot serve a request.
//!
//! The entry points are `extern "C"` so that they cannot unwind, and so that the fast paths reach
//! them with a jump.

use crate::background::{self, Call};
use crate::heap::{Block, HEAP, TO_SPANS, beyond_limit};
use crate::life::{self, thread};
use crate::refill::{self, ThreadCache};
use crate::size_class::Class;
use crate::{config, reporting, zeros};
use core::alloc::Layout;

/// Makes an `attempt` at `size` bytes, and more after freeing what can be freed.
#[inline(always)]
fn persist(size: usize, attempt: impl Fn() -> Option<Block>) -> Option<Block> {
    attempt().or_else(|| try_harder(size, &attempt))
}

#[cold]
fn try_harder(size: usize, attempt: &dyn Fn() -> Option<Block>) -> Option<Block> {
    let after_reclaiming = || {
        HEAP.reclaim(size);
        attempt()
    };
    let own = thread::existing();
    own.inspect(|cache| cache.enter().flush(TO_SPANS));
    let has_limit = || config::current().limit.is_some();
    after_reclaiming()
        .or_else(|| (refill::collect_now(own) > 0).then(after_reclaiming)?)
        .or_else(|| {
            has_limit().then(|| beyond_limit(|| reporting::is_under_way().then(attempt)?))?
        })
}

/// Ends a slow path, which moved `large_bytes` past the free lists.
#[inline]
fn finish(call: Call, large_bytes: usize) {
    HEAP.settle();
    background::attend(thread::existing(), call, large_bytes);
}

#[inline]
fn finish_free(large_bytes: usize) {
    let call = match life::serves_c() {
        true => Call::FreeByC,
        false => Call::Other,
    };
    finish(call, large_bytes);
}

/// Allocates a block of a class whose list is empty or closed.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn allocate_small(class: Class) -> Option<Block> {
    let block = persist(class.size(), || match thread::for_allocation() {
        Some(cache) => cache.enter().allocate(class),
        None => refill::take_one(0, class),
    });
    finish(Call::Other, 0);
    block
}

/// Frees a block of a class whose list is full or closed.
///
/// # Safety
/// `block` is a live block of `class`, and the caller gives it up.
#[cold]
#[inline(never)]
pub(crate) unsafe extern "C" fn free_small(block: Block, class: Class) {
    // SAFETY: the caller's promise.
    unsafe {
        match thread::for_free() {
            Some(cache) => cache.enter().free(class, block),
            None => _ = HEAP.give(class, &mut [block], TO_SPANS),
        }
    }
    finish_free(0);
}

/// Allocates a block that no class fits.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn allocate_large(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    let entered = thread::existing()
        .filter(|_| !zeroed)
        .and_then(ThreadCache::enter_if_open);
    (entered.and_then(|cache| cache.take_buffer(size, align)))
        .or_else(|| allocate_large_slowly(size, align, zeroed))
}

#[cold]
#[inline(never)]
extern "C" fn allocate_large_slowly(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    let layout = Layout::from_size_align(size, align).ok()?;
    let own = thread::for_allocation();
    if let Some(block) = own.and_then(|cache| cache.enter().allocate_buffer(layout)) {
        // SAFETY: the block is not handed out yet, and is long enough.
        zeroed.then(|| unsafe { zeros::clear(block, size) });
        finish(Call::Other, 0);
        return Some(block);
    }
    let shard = own.map_or(0, ThreadCache::shard);
    let block = persist(size, || HEAP.allocate_large(shard, layout, zeroed));
    finish(Call::Other, size);
    block
}

/// # Safety
/// `block` is a live large block, and the caller gives it up.
#[cold]
#[inline(never)]
pub(crate) unsafe extern "C" fn free_large(block: Block) {
    let entered = thread::existing().and_then(ThreadCache::enter_if_open);
    // SAFETY: the caller's promise.
    unsafe {
        if !entered.is_some_and(|cache| cache.keep_buffer(block)) {
            free_large_slowly(block);
        }
    }
}

/// # Safety
/// As for [`free_large`].
#[cold]
#[inline(never)]
unsafe extern "C" fn free_large_slowly(block: Block) {
    // SAFETY: the caller's promise.
    finish_free(unsafe {
        match thread::existing() {
            Some(cache) => cache.enter().with_buffers(|own| own.free(&HEAP, block)),
            None => HEAP.free_large(block),
        }
    });
}

/// # Safety
/// `block` is a live large block with layout `old`. On success the caller gives it up.
pub(crate) unsafe fn resize_large(block: Block, old: Layout, size: usize) -> Option<Block> {
    let shard = thread::for_allocation().map_or(0, ThreadCache::shard);
    // SAFETY: the caller's promise; a failed attempt leaves the block as it was.
    let attempt = || unsafe { HEAP.resize_large(shard, block, old, size) };
    let block = persist(size, attempt);
    finish(Call::Other, size.abs_diff(old.size()));
    block
}
