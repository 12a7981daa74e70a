//! The life of a thread's cache: made on first use, handed back at exit.

use super::thread_cache::ThreadCache;
use super::{process, registry, take_one};
use crate::background::{self, Load};
use crate::heap::{HEAP, TO_TRANSFER};
use crate::os::{self, ThreadExitHook};
use crate::size_class::Class;
use crate::{cache, hooks};
use core::alloc::Layout;
use core::cell::Cell;
use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A thread that has only freed gets a cache after this many blocks. The C library frees a few
/// after the exit hook's last chance to run, and a cache made then would leak.
const UNCACHED_FREES: u8 = 16;

/// A cache lives in a block of the heap, not in thread-local storage: that keeps threads cheap to
/// start, and the cache valid even if the exit hook never runs.
pub(super) const CACHE_CLASS: Class = Class::of(Layout::new::<ThreadCache>()).unwrap();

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

/// A C program may end its main thread and leave the others running.
static MAIN_THREAD_EXITED: AtomicBool = AtomicBool::new(false);

static EXIT_HOOK: ThreadExitHook = ThreadExitHook::new(retire);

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
    process::set_up();
    EXIT_HOOK.arm().then_some(())?;
    hooks::thread_starts();
    let place = |shard: usize| {
        let block = take_one(shard, CACHE_CLASS)?.cast();
        // SAFETY: the block is ours, and has the layout of a cache.
        unsafe { ThreadCache::write_new(block) };
        STAGE.set(Stage::Cached(block));
        existing().map(|cache| &cache.shared)
    };
    // SAFETY: `retire` unregisters the cache and uninstalls its lists before it frees it.
    match unsafe { registry::add(place) } {
        // SAFETY: as above.
        Some(shared) => unsafe { cache::install(Some(&shared.lists)) },
        None => STAGE.set(Stage::New { frees: 0 }),
    }
    background::notify(Load::Light);
    existing()
}

/// Destructors that run after this one go straight to the heap.
extern "C" fn retire(_: *mut c_void) {
    hooks::thread_exits();
    let Stage::Cached(block) = STAGE.replace(Stage::Uncached) else {
        return;
    };
    // SAFETY: the cache is live until it is given back below.
    let cache = unsafe {
        cache::install(None);
        block.as_ref()
    };
    cache.end_window();
    cache.flush(TO_TRANSFER);
    // While this thread still counts as running, so that the last one ends what this may start.
    background::notify(Load::Busy);
    if os::is_main_thread() {
        MAIN_THREAD_EXITED.store(true, Relaxed);
    }
    let was_last = registry::remove(&cache.shared);
    // SAFETY: it was taken as a block of this class, and nothing refers to it now.
    unsafe { HEAP.give(CACHE_CLASS, &mut [block.cast()], TO_TRANSFER) };
    if was_last && MAIN_THREAD_EXITED.load(Relaxed) {
        // The background thread must not keep a process alive whose own threads have all ended.
        background::review(true);
    }
}
