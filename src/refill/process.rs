//! The life of the process: set-up at the first allocation, and fork.
//!
//! The forking thread holds every lock, so that the child finds the heap at rest. The child leaves
//! other threads' caches alone, since they may be in mid-operation.

use super::{registry, threads};
use crate::config::{self, Config};
use crate::heap::HEAP;
use crate::lock::{self, RawLock};
use crate::{background, hooks, learn, os};
use core::cell::Cell;
use core::sync::atomic::{AtomicBool, Ordering};

static IS_SET_UP: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// How many copies of the fork handlers are under way.
    static FORK_DEPTH: Cell<u32> = const { Cell::new(0) };
}

/// A thread calls this before it first takes a lock. It may re-enter the allocator.
pub(super) fn set_up() {
    if IS_SET_UP.load(Ordering::Acquire) {
        return;
    }
    // Threads that race here each install the handlers, so that none goes ahead unprotected.
    os::at_fork(before_fork, after_fork, after_fork_in_child);
    let mut config = config::current();
    if !IS_SET_UP.load(Ordering::Acquire) {
        *config = Config::from_environment();
        apply(None, &config);
        background::note_process();
        IS_SET_UP.store(true, Ordering::Release);
        drop(config);
        os::at_exit(hooks::at_exit);
    }
}

/// Passes settings on to the heap and the learner. The caller holds the settings' lock.
pub(crate) fn apply(old: Option<&Config>, new: &Config) {
    let fixed_arm = |config: &Config| (!config.learn).then_some(config.fixed_arm);
    if old.map(fixed_arm) != Some(fixed_arm(new)) {
        learn::restart(fixed_arm(new));
    }
    HEAP.set_limit(new.limit);
    HEAP.allow_huge_pages(new.huge_pages);
}

/// In the order in which to take them.
fn every_lock() -> impl Iterator<Item = &'static RawLock> {
    let outer = [
        background::lock(),
        config::lock(),
        learn::lock(),
        registry::lock(),
    ];
    outer.into_iter().chain(HEAP.locks()).chain(hooks::locks())
}

/// glibc's `fork` takes its stdio lock after ours. Its holder may wait for a thread in `malloc`, so
/// if that is ours, the stdio lock has to come first.
fn with_stdio_lock(step: os::StdioLock) {
    if super::serves_c() {
        // SAFETY: the fork handlers take the steps in order.
        unsafe { step.perform() };
    }
}

extern "C" fn before_fork() {
    if FORK_DEPTH.replace(FORK_DEPTH.get() + 1) == 0 {
        with_stdio_lock(os::StdioLock::Take);
        every_lock().for_each(|lock| _ = lock.acquire());
        // SAFETY: they were all just acquired.
        unsafe { lock::set_holds_every_lock(true) };
    }
}

fn release_after_fork(stdio: os::StdioLock) {
    if FORK_DEPTH.replace(FORK_DEPTH.get().saturating_sub(1)) == 1 {
        // SAFETY: `before_fork` acquired every lock on this thread, without guards.
        unsafe {
            lock::set_holds_every_lock(false);
            every_lock().for_each(|lock| lock.release());
        }
        with_stdio_lock(stdio);
    }
}

extern "C" fn after_fork() {
    release_after_fork(os::StdioLock::Release);
}

extern "C" fn after_fork_in_child() {
    let cache = threads::existing();
    cache.inspect(|cache| cache.clock.forget_load());
    registry::after_fork(cache.map(|cache| &cache.shared));
    background::after_fork();
    // SAFETY: this is the child, and it has no other thread.
    unsafe { learn::after_fork() };
    release_after_fork(os::StdioLock::Reset);
}
