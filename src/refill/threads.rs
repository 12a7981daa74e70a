//! The life of a thread's cache: made on first use, handed back at exit.

use super::thread_cache::ThreadCache;
use super::{fork, take_one};
use crate::cache;
use crate::heap::{HEAP, Route, SHARDS};
use crate::lock::{Lock, RawLock};
use crate::os::ThreadExitHook;
use crate::size_class::Class;
use core::alloc::Layout;
use core::cell::Cell;
use core::ffi::c_void;
use core::ptr::NonNull;

/// A thread that has only freed gets a cache after this many blocks. The C library frees a few
/// after the exit hook's last chance to run, and a cache made then would leak.
const UNCACHED_FREES: u8 = 16;

/// A cache lives in a block of the heap, not in thread-local storage: that keeps threads cheap to
/// start, and the cache valid even if the exit hook never runs.
const CACHE_CLASS: Class = Class::of(Layout::new::<ThreadCache>()).unwrap();

#[derive(Clone, Copy)]
enum Stage {
    New {
        frees: u8,
    },
    Cached(NonNull<ThreadCache>),
    /// Setting up, which may re-enter the allocator, or past the exit hook.
    Uncached,
}

thread_local! {
    static STAGE: Cell<Stage> = const { Cell::new(Stage::New { frees: 0 }) };
}

/// How many threads use each shard.
static LOADS: Lock<[u32; SHARDS]> = Lock::new([0; SHARDS]);

static EXIT_HOOK: ThreadExitHook = ThreadExitHook::new(retire);

pub(super) fn registry_lock() -> &'static RawLock {
    LOADS.raw()
}

/// This thread's cache, if it has one. The reference must not outlive the current operation.
#[inline]
pub(super) fn existing() -> Option<&'static ThreadCache> {
    match STAGE.get() {
        // SAFETY: only this thread's exit hook frees the cache, and it changes the stage first.
        Stage::Cached(cache) => Some(unsafe { cache.as_ref() }),
        _ => None,
    }
}

/// Like [`existing`], for a thread that is about to allocate.
#[inline]
pub(super) fn for_allocation() -> Option<&'static ThreadCache> {
    existing().or_else(start)
}

/// Like [`existing`], for a thread that is about to free.
#[inline]
pub(super) fn for_free() -> Option<&'static ThreadCache> {
    match STAGE.get() {
        Stage::New { frees } if frees < UNCACHED_FREES => {
            STAGE.set(Stage::New { frees: frees + 1 });
            None
        }
        _ => for_allocation(),
    }
}

#[cold]
fn start() -> Option<&'static ThreadCache> {
    let Stage::New { .. } = STAGE.get() else {
        return None;
    };
    STAGE.set(Stage::Uncached);
    fork::register();
    EXIT_HOOK.arm().then_some(())?;
    let mut loads = LOADS.lock();
    let shard = (0..SHARDS).min_by_key(|&shard| loads[shard]).unwrap_or(0);
    let Some(block) = take_one(shard, CACHE_CLASS) else {
        STAGE.set(Stage::New { frees: 0 });
        return None;
    };
    loads[shard] += 1;
    drop(loads);
    // SAFETY: the block is ours, and has the layout of a cache.
    unsafe { block.cast().write(ThreadCache::new(shard)) };
    STAGE.set(Stage::Cached(block.cast()));
    // SAFETY: `retire` uninstalls the lists before it frees them.
    existing().inspect(|cache| unsafe { cache::install(Some(&cache.lists)) })
}

/// Destructors that run after this one go straight to the heap.
extern "C" fn retire(_: *mut c_void) {
    let Stage::Cached(block) = STAGE.replace(Stage::Uncached) else {
        return;
    };
    // SAFETY: the cache is live until it is given back below.
    let cache = unsafe {
        cache::install(None);
        block.as_ref()
    };
    cache.flush(Route::Transfer);
    LOADS.lock()[cache.shard] -= 1;
    // SAFETY: it was taken as a block of this class, and nothing refers to it now.
    unsafe { HEAP.give(CACHE_CLASS, &mut [block.cast()], Route::Transfer) };
}
