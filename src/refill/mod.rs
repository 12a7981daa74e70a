//! The slow paths: all that happens when a free list cannot serve a request.
//!
//! The entry points are `extern "C"` so that they cannot unwind, and so that the fast paths reach
//! them with a jump.

mod fork;
mod thread_cache;
mod threads;

use crate::heap::{Block, Corruption, HEAP, Route};
use crate::size_class::Class;
use core::alloc::Layout;
use core::mem::MaybeUninit;

/// Takes one block past the caches.
fn take_one(shard: usize, class: Class) -> Option<Block> {
    let mut slot = [MaybeUninit::uninit()];
    let (count, _) = HEAP.take(shard, class, &mut slot);
    // SAFETY: the heap set as many slots as it counted.
    (count == 1).then(|| unsafe { slot[0].assume_init() })
}

/// Gives `attempt` a second try after freeing all that can be freed.
#[inline]
fn persist(attempt: impl Fn() -> Option<Block>) -> Option<Block> {
    attempt().or_else(|| {
        flush_this_thread();
        HEAP.reclaim();
        attempt()
    })
}

fn flush_this_thread() {
    if let Some(cache) = threads::existing() {
        cache.flush(Route::Spans);
    }
}

/// Allocates a block of a class whose list is empty.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn allocate_small(class: Class) -> Option<Block> {
    persist(|| match threads::for_allocation() {
        Some(cache) => cache.refill(class),
        None => take_one(0, class),
    })
}

/// Frees a block of a class whose list is full.
///
/// # Safety
/// `block` is a live block of `class`, and the caller gives it up.
#[cold]
#[inline(never)]
pub(crate) unsafe extern "C" fn free_small(block: Block, class: Class) {
    // SAFETY: the caller's promise.
    unsafe {
        match threads::for_free() {
            Some(cache) => cache.overflow(class, block),
            None => _ = HEAP.give(class, &mut [block], Route::Spans),
        }
    }
}

/// Allocates a block that no class fits.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn allocate_large(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    let layout = Layout::from_size_align(size, align).ok()?;
    threads::for_allocation();
    persist(|| match zeroed {
        true => HEAP.allocate_large_zeroed(layout),
        false => HEAP.allocate_large(layout),
    })
}

/// # Safety
/// `block` is a live large block, and the caller gives it up.
#[cold]
#[inline(never)]
pub(crate) unsafe extern "C" fn free_large(block: Block) {
    // SAFETY: the caller's promise.
    unsafe { HEAP.free_large(block) };
}

/// # Safety
/// `block` is a live large block with layout `old`. On success the caller gives it up.
pub(crate) unsafe fn resize_large(block: Block, old: Layout, size: usize) -> Option<Block> {
    // SAFETY: the caller's promise; a failed attempt leaves the block as it was.
    persist(|| unsafe { HEAP.resize_large(block, old, size) })
}

/// Returns free memory to the operating system now.
///
/// That covers free large blocks, empty spans, free pages inside half-used spans, and the calling
/// thread's cache. Other threads' caches stay as they are.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// drop(vec![1u8; 64 << 20]);
/// banditalloc::purge();
/// ```
pub fn purge() {
    threads::for_allocation();
    flush_this_thread();
    HEAP.purge();
}

/// Checks the invariants of the whole heap and of the calling thread's cache.
///
/// This helps to find unsafe code that frees a block twice or with the wrong layout. It takes time
/// in proportion to the size of the heap, and other threads' slow paths wait for it.
///
/// # Errors
/// Names the first broken invariant.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// assert_eq!(banditalloc::verify(), Ok(()));
/// ```
pub fn verify() -> Result<(), Corruption> {
    let cache = threads::for_allocation();
    // SAFETY: the checker neither allocates nor frees.
    HEAP.verify(|class| cache.map_or(&[], |cache| unsafe { cache.blocks(class) }))
}
