//! Fork: the forking thread freezes every lock of the heap, and the child starts its own life.

use super::{GUEST, serves_c, thread};
use crate::cpu::heap::HEAP;
use crate::cpu::refill::{self, registry};
use crate::cpu::{background, config};
use crate::sync::lock::{self, RawLock};
use crate::{learn, os};
use core::cell::Cell;
use once_cell::race::OnceBool;

thread_local! {
    /// How many copies of the handlers are under way.
    static DEPTH: Cell<u32> = const { Cell::new(0) };
}

/// Threads that race here each install them, so that none goes ahead unprotected.
pub(super) fn install_handlers() {
    static ARE_INSTALLED: OnceBool = OnceBool::new();
    ARE_INSTALLED.get_or_init(|| {
        os::at_fork(before_fork, after_fork, after_fork_in_child);
        true
    });
}

/// In the order in which to take them. The locks that are held over long work are not among them.
fn every_lock() -> impl Iterator<Item = &'static RawLock> {
    let outer = [config::lock(), learn::lock()];
    let guest = GUEST.get().map(|guest| (guest.lock)());
    outer
        .into_iter()
        .chain(registry::locks())
        .chain(HEAP.locks())
        .chain(guest)
}

extern "C" fn before_fork() {
    if DEPTH.replace(DEPTH.get() + 1) == 0 {
        let may_have_been_alone = os::ForkGate::take_note_of_thread() && thread::is_alone();
        lock::freeze(serves_c(), may_have_been_alone, every_lock);
    }
}

fn is_last_copy() -> bool {
    DEPTH.replace(DEPTH.get().saturating_sub(1)) == 1
}

extern "C" fn after_fork() {
    if is_last_copy() {
        // SAFETY: `before_fork` froze them on this thread.
        unsafe { lock::thaw(false, every_lock()) };
    }
}

extern "C" fn after_fork_in_child() {
    if !is_last_copy() {
        return;
    }
    thread::after_fork();
    let cache = thread::existing();
    cache.inspect(|cache| cache.forget_load());
    // SAFETY: this is the child, which has no other thread, and `before_fork` froze the locks.
    unsafe {
        let is_at_rest = lock::thaw(true, every_lock());
        registry::after_fork(cache.map(refill::ThreadCache::shard));
        refill::collect_after_fork();
        learn::after_fork();
        background::after_fork(is_at_rest);
    }
}
