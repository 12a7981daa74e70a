//! Fork safety: the forking thread holds every lock, so that the child finds the heap at rest.
//!
//! The child leaves other threads' caches alone, since they may be in mid-operation.

use super::threads;
use crate::heap::HEAP;
use crate::lock::{self, RawLock};
use crate::os;
use core::cell::Cell;
use core::sync::atomic::{AtomicBool, Ordering};

static REGISTERED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// How many copies of the handlers are under way.
    static DEPTH: Cell<u32> = const { Cell::new(0) };
}

/// Installs the handlers. A thread calls this before it first takes a lock.
///
/// Threads that race here each install a copy, so that none waits and none goes ahead unprotected.
pub(super) fn register() {
    if !REGISTERED.load(Ordering::Acquire) {
        os::at_fork(before, after, after);
        REGISTERED.store(true, Ordering::Release);
    }
}

fn every_lock() -> impl Iterator<Item = &'static RawLock> {
    [threads::registry_lock()].into_iter().chain(HEAP.locks())
}

extern "C" fn before() {
    if DEPTH.replace(DEPTH.get() + 1) == 0 {
        every_lock().for_each(|lock| _ = lock.acquire());
        // SAFETY: they were all just acquired.
        unsafe { lock::set_holds_every_lock(true) };
    }
}

extern "C" fn after() {
    if DEPTH.replace(DEPTH.get().saturating_sub(1)) == 1 {
        // SAFETY: `before` acquired every lock on this thread, without guards.
        unsafe {
            lock::set_holds_every_lock(false);
            every_lock().for_each(|lock| lock.release());
        }
    }
}
