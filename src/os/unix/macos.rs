//! What macOS does differently from Linux.

use super::keeping_errno;
use core::ffi::{CStr, c_int, c_void};
use core::ptr;
use core::sync::atomic::AtomicU32;
use core::time::Duration;

pub(super) use libc::{
    __error as errno_location, CLOCK_UPTIME_RAW as CLOCK, CLOCK_UPTIME_RAW_APPROX as COARSE_CLOCK,
};

// What libc++ and Rust's standard library use. The public `os_sync_wait_on_address` needs 14.4.
unsafe extern "C" {
    fn __ulock_wait(operation: u32, word: *mut c_void, expected: u64, micros: u32) -> c_int;
    fn __ulock_wake(operation: u32, word: *mut c_void, unused: u64) -> c_int;
    fn _tlv_atexit(run: unsafe extern "C" fn(*mut u8), argument: *mut u8);
}

/// `UL_COMPARE_AND_WAIT`, with `ULF_NO_ERRNO`.
const WAIT_OPERATION: u32 = 1 | 1 << 24;

/// No setting is kept in a file here.
pub(crate) fn read_file<'a>(_: &CStr, _: &'a mut [u8]) -> Option<&'a [u8]> {
    None
}

/// Sleeps while `word` holds `expected`, until [`wake_one`] or the time-out. May return early.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    // Zero means no time-out.
    let micros = timeout.map_or(0, |time| time.as_micros().clamp(1, u32::MAX.into()) as u32);
    let word = word.as_ptr().cast();
    // SAFETY: the word outlives the call.
    unsafe { __ulock_wait(WAIT_OPERATION, word, expected.into(), micros) };
}

/// Wakes a thread that waits on `word`.
pub(crate) fn wake_one(word: &AtomicU32) {
    // SAFETY: the address is only a key.
    unsafe { __ulock_wake(WAIT_OPERATION, word.as_ptr().cast(), 0) };
}

/// The system has no call for this.
pub(crate) fn fence_every_thread() -> bool {
    false
}

/// Privileges belong to the process here.
pub(crate) fn follow_main_thread() -> bool {
    false
}

pub(crate) fn is_dropping_root() -> bool {
    false
}

pub(crate) fn is_main_thread() -> bool {
    // SAFETY: the call has no preconditions.
    unsafe { libc::pthread_main_np() != 0 }
}

/// No call here minds a thread that has been joined, so its task need not be followed.
pub(super) fn task_id() -> usize {
    0
}

pub(super) fn await_task_gone(_: usize) {}

/// A thread can only name itself, so this one goes without.
///
/// # Safety
/// As on Linux: the thread has not been joined.
pub(super) unsafe fn name_thread(_: libc::pthread_t, _: &CStr) {}

/// A function that runs when a thread that armed it exits.
///
/// A pthread key's destructor would come too late: after the thread-locals have been freed.
pub(crate) struct ThreadExitHook(extern "C" fn(*mut c_void));

impl ThreadExitHook {
    pub(crate) const fn new(run: extern "C" fn(*mut c_void)) -> Self {
        Self(run)
    }

    /// Arms the hook for this thread, which always succeeds.
    pub(crate) fn arm(&'static self) -> bool {
        /// # Safety
        /// `hook` points to a hook.
        unsafe extern "C" fn run(hook: *mut u8) {
            // SAFETY: the caller's promise.
            (unsafe { &*hook.cast::<ThreadExitHook>() }.0)(ptr::null_mut());
        }
        // SAFETY: the hook lives for ever.
        keeping_errno(|| unsafe { _tlv_atexit(run, ptr::from_ref(self).cast_mut().cast()) });
        true
    }
}
