//! The slow paths: all that happens when a free list cannot serve a request.
//!
//! The entry points are `extern "C"` so that they cannot unwind, and so that the fast paths reach
//! them with a jump.

use crate::cpu::background::{self, Call};
use crate::cpu::heap::{Block, HEAP, PAGE, TO_SPANS, beyond_limit};
use crate::cpu::life::{self, thread};
use crate::cpu::refill::{self, Kind, ThreadCache, count_allocation, count_free};
use crate::cpu::{alarm, config, reporting};
use crate::os::zeros;
use crate::size_class::Class;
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
    thread::run_exit_hook();
    let own = thread::existing();
    own.inspect(|cache| cache.enter().flush(TO_SPANS));
    let after_collecting =
        || after_reclaiming().or_else(|| (refill::collect_now(own) > 0).then(after_reclaiming)?);
    let has_limit = || config::current().limit.is_some();
    after_collecting()
        .or_else(|| {
            has_limit().then(|| beyond_limit(|| reporting::is_under_way().then(attempt)?))?
        })
        .or_else(|| alarm::refuse(size, after_collecting))
}

/// Ends a slow path, which moved `large_bytes` past the free lists.
#[inline]
fn finish(call: Call, large_bytes: usize) {
    HEAP.settle();
    alarm::attend();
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
        None => refill::take_one(0, class)
            .inspect(|_| count_allocation(None, Kind::Small, class.size())),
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
            None => {
                count_free(None, Kind::Small, class.size());
                HEAP.give(class, &mut [block], TO_SPANS);
            }
        }
    }
    finish_free(0);
}

/// Allocates a block that no class fits.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn allocate_large(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    let own = thread::existing().filter(|_| !zeroed);
    let entered = own.and_then(ThreadCache::enter_if_open);
    (entered.and_then(|cache| cache.take_buffer(size, align)))
        .inspect(|_| count_allocation(own, Kind::Large, size.next_multiple_of(PAGE)))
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
        count_allocation(own, Kind::Large, size.next_multiple_of(PAGE));
        finish(Call::Other, 0);
        return Some(block);
    }
    let shard = own.map_or(0, ThreadCache::shard);
    let block = persist(size, || HEAP.allocate_large(shard, layout, zeroed));
    if let Some(block) = block {
        // SAFETY: the block is not handed out yet.
        count_allocation(own, Kind::Large, unsafe { HEAP.note_asked(block, size) });
    }
    finish(Call::Other, size);
    block
}

/// # Safety
/// `block` is a live large block, and the caller gives it up.
#[cold]
#[inline(never)]
pub(crate) unsafe extern "C" fn free_large(block: Block) {
    let own = thread::existing();
    let entered = own.and_then(ThreadCache::enter_if_open);
    // SAFETY: the caller's promise.
    unsafe {
        match entered.and_then(|cache| cache.keep_buffer(block)) {
            Some(bytes) => count_free(own, Kind::Large, bytes),
            None => free_large_slowly(block),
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
        count_free(thread::existing(), Kind::Large, HEAP.asked_bytes(block));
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
    // SAFETY: the old block is the caller's until an attempt succeeds, and then the new one is.
    let block = unsafe {
        let asked = HEAP.asked_bytes(block);
        persist(size, attempt).inspect(|&block| recount(asked, block, size))
    };
    finish(Call::Other, size.abs_diff(old.size()));
    block
}

/// Counts a resize as a free and an allocation, unless it stays within its pages.
///
/// # Safety
/// `block` is a live large block, and the caller's.
pub(crate) unsafe fn recount(old_bytes: usize, block: Block, size: usize) {
    // SAFETY: the caller's promise.
    let new_bytes = unsafe { HEAP.note_asked(block, size) };
    if new_bytes != old_bytes {
        count_free(thread::existing(), Kind::Large, old_bytes);
        count_allocation(thread::existing(), Kind::Large, new_bytes);
    }
}
