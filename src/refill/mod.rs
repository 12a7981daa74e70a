//! The slow paths: all that happens when a free list cannot serve a request.
//!
//! The entry points are `extern "C"` so that they cannot unwind, and so that the fast paths reach
//! them with a jump.

mod limits;
pub(crate) mod process;
mod registry;
mod thread_cache;
mod threads;
mod upkeep;

use crate::background::{self, Load};
use crate::heap::{Block, Corruption, HEAP, TO_SPANS};
use crate::size_class::{CLASS_COUNT, Class};
use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use registry::ClassTotals;
pub(crate) use registry::registry_locks;

/// Takes one block past the caches.
fn take_one(shard: usize, class: Class) -> Option<Block> {
    let mut slot = [MaybeUninit::uninit()];
    let (count, _) = HEAP.take(shard, class, &mut slot);
    // SAFETY: the heap set as many slots as it counted.
    (count == 1).then(|| unsafe { slot[0].assume_init() })
}

#[inline]
fn this_shard() -> usize {
    threads::for_allocation().map_or(0, |cache| cache.shared.shard())
}

/// Gives an `attempt` at `size` bytes a second try after freeing all that can be freed.
#[inline(always)]
fn persist(size: usize, attempt: impl Fn() -> Option<Block>) -> Option<Block> {
    attempt().or_else(|| {
        flush_this_thread();
        HEAP.reclaim(size);
        attempt()
    })
}

/// Ends a slow path, which moved `large_bytes` past the free lists.
#[inline]
fn finish(large_bytes: usize) {
    HEAP.keep_to_limit();
    background::purge_if_due();
    match threads::existing() {
        Some(cache) => {
            cache.clock.count_bytes(large_bytes);
            cache.keep_up();
        }
        None => background::notify(Load::Light),
    }
}

/// Set once the C library's own frees may come here. Some hold the lock that starting a thread
/// needs, so from then on only allocations start the background thread.
pub(crate) static SERVES_C: AtomicBool = AtomicBool::new(false);

#[inline]
fn serves_c() -> bool {
    cfg!(feature = "malloc") && SERVES_C.load(Relaxed)
}

#[inline]
fn finish_free(large_bytes: usize) {
    if serves_c() && background::is_dormant() {
        return;
    }
    finish(large_bytes);
}

/// Allocates a block of a class whose list is empty.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn allocate_small(class: Class) -> Option<Block> {
    let block = persist(class.size(), || match threads::for_allocation() {
        Some(cache) => cache.refill(class),
        None => take_one(0, class),
    });
    finish(0);
    block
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
            None => _ = HEAP.give(class, &mut [block], TO_SPANS),
        }
    }
    finish_free(0);
}

/// Allocates a block that no class fits.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn allocate_large(size: usize, align: usize, zeroed: bool) -> Option<Block> {
    let layout = Layout::from_size_align(size, align).ok()?;
    let shard = this_shard();
    let block = persist(size, || HEAP.allocate_large(shard, layout, zeroed));
    finish(size);
    block
}

/// # Safety
/// `block` is a live large block, and the caller gives it up.
#[cold]
#[inline(never)]
pub(crate) unsafe extern "C" fn free_large(block: Block) {
    // SAFETY: the caller's promise.
    finish_free(unsafe { HEAP.free_large(block) });
}

/// # Safety
/// `block` is a live large block with layout `old`. On success the caller gives it up.
pub(crate) unsafe fn resize_large(block: Block, old: Layout, size: usize) -> Option<Block> {
    let shard = this_shard();
    // SAFETY: the caller's promise; a failed attempt leaves the block as it was.
    let attempt = || unsafe { HEAP.resize_large(shard, block, old, size) };
    let block = persist(size, attempt);
    finish(size.abs_diff(old.size()));
    block
}

/// Sets up the process and this thread, as their first allocation does.
pub(crate) fn prepare() {
    threads::for_allocation();
}

/// Empties this thread's cache into the spans.
#[cold]
pub(crate) fn flush_this_thread() {
    if let Some(cache) = threads::existing() {
        cache.flush(TO_SPANS);
    }
}

/// Checks the heap, and this thread's cache with it.
pub(crate) fn verify() -> Result<(), Corruption> {
    let cache = threads::for_allocation();
    // SAFETY: the checker neither allocates nor frees.
    HEAP.verify(|class| cache.map_or(&[], |cache| unsafe { cache.blocks(class) }))
}

/// The counts of all threads' caches.
pub(crate) fn totals() -> [ClassTotals; CLASS_COUNT] {
    registry::totals(threads::CACHE_CLASS)
}
