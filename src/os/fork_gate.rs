//! A recursive lock of the C library that `fork` takes after every prepare handler, if the process has
//! threads. So no fork happens while another thread holds it.
//!
//! | C library | lock |
//! |---|---|
//! | glibc | that of the list of open streams |
//! | musl, linked statically | that of the list of threads, which is its innermost |
//! | others | none within reach, and this does nothing |

use core::cell::Cell;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub(crate) struct ForkGate;

static HAS_NEW_THREAD: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_OWN_THREAD: Cell<bool> = const { Cell::new(false) };
}

cfg_select! {
    all(native, target_os = "linux", target_env = "gnu") => {
        unsafe extern "C" {
            #[link_name = "_IO_list_lock"]
            safe fn take();
            #[link_name = "_IO_list_unlock"]
            fn release();
            #[link_name = "_IO_list_resetlock"]
            fn reset();
        }
        const EXISTS: bool = true;
    }
    all(native, target_os = "linux", target_env = "musl", target_feature = "crt-static") => {
        unsafe extern "C" {
            #[link_name = "__tl_lock"]
            safe fn take();
            #[link_name = "__tl_unlock"]
            fn release();
        }
        unsafe fn reset() {}
        const EXISTS: bool = true;
    }
    _ => {
        fn take() {}
        unsafe fn release() {}
        unsafe fn reset() {}
        const EXISTS: bool = false;
    }
}

impl ForkGate {
    pub(crate) const EXISTS: bool = EXISTS;

    /// Whether its holder may wait for a thread that is in `malloc`, as one that flushes every
    /// stream does for one that reads a line.
    pub(crate) const WAITS_FOR_MALLOC: bool = EXISTS && cfg!(target_env = "gnu");

    /// The allocator has started a thread.
    #[cfg(all(native, unix))]
    pub(super) fn note_new_thread() {
        HAS_NEW_THREAD.store(true, Relaxed);
    }

    /// Whether it has since the last call. glibc counts the threads before it runs the handlers, so it
    /// passes the gate by if the second one started in a handler.
    pub(crate) fn take_note_of_thread() -> bool {
        HAS_NEW_THREAD.swap(false, Relaxed)
    }

    /// This is such a thread.
    #[cfg(all(native, unix))]
    pub(super) fn mark_own_thread() {
        IS_OWN_THREAD.set(true);
    }

    pub(crate) fn is_own_thread() -> bool {
        IS_OWN_THREAD.get()
    }

    pub(crate) fn take() {
        take();
    }

    /// # Safety
    /// This thread has taken it once more than it has released it.
    pub(crate) unsafe fn release() {
        // SAFETY: the caller's promise.
        unsafe { release() };
    }

    /// Frees a gate that [waits for `malloc`](Self::WAITS_FOR_MALLOC), whether or not `fork` has.
    ///
    /// # Safety
    /// This is the only thread of a forked child.
    pub(crate) unsafe fn reset() {
        // SAFETY: the caller's promise.
        unsafe { reset() };
    }
}
