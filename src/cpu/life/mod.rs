//! The life of the process and its threads: set-up, thread start and exit, fork and exit.
//!
//! The optional layers above ask for what they need done, so that this one need not name them.

mod fork;
#[cfg(stand_ins)]
pub mod per_thread_calls;
pub(crate) mod thread;

use crate::cpu::config::{self, Config};
use crate::cpu::heap::HEAP;
use crate::cpu::{background, stats};
use crate::sync::lock::RawLock;
use crate::{learn, os};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use once_cell::race::{OnceBool, OnceRef};

/// A layer above that has state for the whole process.
pub(crate) struct Guest {
    /// Held across a fork. No other lock is taken while it is.
    pub(crate) lock: fn() -> &'static RawLock,
    /// Makes no system call while there are none.
    pub(crate) has_threads: fn() -> bool,
    /// Comes before a change of privileges or namespaces, and as the program's last thread exits.
    pub(crate) end_threads: fn(),
    pub(crate) at_exit: fn(),
}

static GUEST: OnceRef<Guest> = OnceRef::new();

fn guest_with_threads() -> Option<&'static Guest> {
    GUEST.get().filter(|guest| (guest.has_threads)())
}

/// There is room for one. It may use its lock once this returns.
#[cfg(feature = "profile")]
pub(crate) fn enrol(guest: &'static Guest) {
    if GUEST.get().is_none() {
        crate::sync::lock::between_forks(|| _ = GUEST.set(guest));
    }
}

static SERVES_C: AtomicBool = AtomicBool::new(false);

/// Whether the C library's own calls may come here, with its locks held.
#[inline]
pub(crate) fn serves_c() -> bool {
    cfg!(feature = "malloc") && SERVES_C.load(Relaxed)
}

#[cfg(all(feature = "malloc", target_os = "linux"))]
pub(crate) fn serve_c() {
    SERVES_C.store(true, Relaxed);
    prepare();
}

/// This comes before the other constructors of the same file.
#[cfg(all(native, target_os = "linux"))]
#[used]
#[unsafe(link_section = ".init_array.00000")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn at_load() {
        // The oldest handlers run closest to the fork, which is where an allocator's belong: the
        // others may wait for a thread that allocates.
        fork::install_handlers();
        // This thread may never allocate, but is likely to outlive those that do.
        thread::watch();
    }
    at_load
};

/// Sets up the process and this thread, as their first allocation does.
pub(crate) fn prepare() {
    thread::for_allocation();
}

/// A thread calls this before it first takes a lock. It may re-enter the allocator.
fn set_up() {
    static IS_SET_UP: OnceBool = OnceBool::new();
    if IS_SET_UP.get().is_some() {
        return;
    }
    fork::install_handlers();
    let mut config = config::current();
    if IS_SET_UP.get().is_none() {
        *config = Config::from_environment();
        apply(None, &config);
        background::note_process();
        _ = IS_SET_UP.set(true);
        drop(config);
        os::at_exit(at_exit);
    }
}

/// Passes settings on to the heap and the learner. The caller holds the settings' lock.
pub(crate) fn apply(old: Option<&Config>, new: &Config) {
    if old.map(Config::arm_of_every_list) != Some(new.arm_of_every_list()) {
        learn::restart(new.arm_of_every_list());
    }
    HEAP.set_limit(new.limit);
    HEAP.allow_huge_pages(new.huge_pages);
}

extern "C" fn at_exit() {
    thread::run_exit_hook();
    stats::print_at_exit();
    GUEST.get().inspect(|guest| (guest.at_exit)());
}
