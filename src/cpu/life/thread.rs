//! The life of a thread's cache: made on first use, handed back at exit.

use crate::cpu::background;
use crate::cpu::refill::ThreadCache;
use crate::os::{ForkGate, ThreadExitHook};
use core::cell::Cell;
use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

/// A thread that has only freed gets a cache after this many blocks. The C library frees a few
/// after the exit hook's last chance to run, and a cache made then would leak.
const UNCACHED_FREES: u8 = 16;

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
    static IS_WATCHED: Cell<bool> = const { Cell::new(false) };
    static AT_EXIT: Cell<Option<fn()>> = const { Cell::new(None) };
}

/// The program's threads whose exit hook is still to run. No other thread's end is noticed, and a C
/// program may end its main thread first. So our own threads go with the last of these, or one might
/// keep the process alive, and run its exit handlers without its files.
static WATCHED: AtomicUsize = AtomicUsize::new(0);

static EXIT_HOOK: ThreadExitHook = ThreadExitHook::new(retire);

/// Arms this thread's exit hook, and tells whether that worked. It may re-enter the allocator.
pub(super) fn watch() -> bool {
    let is_armed = IS_WATCHED.get() || EXIT_HOOK.arm();
    if is_armed && !ForkGate::is_own_thread() && !IS_WATCHED.replace(true) {
        WATCHED.fetch_add(1, Relaxed);
    }
    is_armed
}

/// Whether this is a thread of the program, whose exit hook is still to run.
#[cfg(feature = "profile")]
pub(crate) fn is_watched() -> bool {
    IS_WATCHED.get()
}

/// Whether no other thread of the program is known.
pub(super) fn is_alone() -> bool {
    WATCHED.load(Relaxed) == IS_WATCHED.get().into()
}

/// This is the only thread of a forked child.
pub(super) fn after_fork() {
    WATCHED.store(IS_WATCHED.get().into(), Relaxed);
}

/// This thread's cache, if it has one. The reference must not outlive the current operation.
#[inline]
pub(crate) fn existing() -> Option<&'static ThreadCache> {
    match STAGE.get() {
        // SAFETY: only this thread's exit hook frees the cache, and it changes the stage first.
        Stage::Cached(cache) => Some(unsafe { cache.as_ref() }),
        _ => None,
    }
}

/// Like [`existing`], for a thread that is about to allocate.
#[inline]
pub(crate) fn for_allocation() -> Option<&'static ThreadCache> {
    existing().or_else(start)
}

/// Like [`existing`], for a thread that is about to free.
#[inline]
pub(crate) fn for_free() -> Option<&'static ThreadCache> {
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
    super::set_up();
    watch().then_some(())?;
    STAGE.set(ThreadCache::create().map_or(Stage::New { frees: 0 }, Stage::Cached));
    background::thread_started();
    existing()
}

/// Has `hook` run when this thread or the process exits, if the thread has a cache. There is room
/// for one.
#[cfg(feature = "checked")]
pub(crate) fn at_exit(hook: fn()) -> bool {
    AT_EXIT.set(existing().map(|_| hook));
    existing().is_some()
}

/// The hook frees what a layer above holds back, so it is also run when memory is short.
pub(crate) fn run_exit_hook() {
    AT_EXIT.take().inspect(|hook| hook());
}

/// Destructors that run after this one go straight to the heap.
extern "C" fn retire(_: *mut c_void) {
    run_exit_hook();
    if let Stage::Cached(cache) = STAGE.replace(Stage::Uncached) {
        // SAFETY: this thread made the cache, and can no longer find it.
        unsafe { ThreadCache::destroy(cache) };
        background::thread_exited();
    }
    if IS_WATCHED.take() && WATCHED.fetch_sub(1, AcqRel) == 1 {
        // On Windows this may hold the loader's lock, which those threads need.
        if cfg!(unix) {
            super::guest_with_threads().inspect(|guest| (guest.end_threads)());
        }
        background::last_thread_exited();
    }
}
