//! The process: its clock, environment, files and hooks.

use super::{keeping_errno, system};
use core::ffi::{CStr, c_char, c_int};
use core::time::Duration;

fn read_clock(clock: libc::clockid_t) -> Duration {
    // SAFETY: `timespec` is plain data, which the call fills in.
    let time = unsafe {
        let mut time: libc::timespec = core::mem::zeroed();
        keeping_errno(|| libc::clock_gettime(clock, &mut time));
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Monotonic time.
pub(crate) fn now() -> Duration {
    read_clock(system::CLOCK)
}

/// Like [`now`], but cheaper and up to a scheduler tick behind.
pub(crate) fn coarse_now() -> Duration {
    read_clock(system::COARSE_CLOCK)
}

/// Calls `read` with the value of an environment variable, if it is set.
pub(crate) fn with_variable(name: &CStr, read: impl FnOnce(&[u8])) {
    // SAFETY: the name is terminated, and so is a value. Changing the environment while another
    // thread reads it is unsafe in itself.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        #[cfg(feature = "malloc")]
        #[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
        let value = super::loader::early_variable(name).unwrap_or(value);
        if !value.is_null() {
            read(CStr::from_ptr(value).to_bytes());
        }
    }
}

/// Null, or a list of `NAME=value` that ends with null.
pub(crate) fn environment() -> *const *const c_char {
    #[cfg(feature = "malloc")]
    #[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
    if let Some(list) = super::loader::early_environment() {
        return list;
    }
    #[cfg(not(target_os = "macos"))]
    unsafe extern "C" {
        static mut environ: *const *const c_char;
    }
    // SAFETY: changing the environment while another thread reads it is unsafe in itself.
    unsafe {
        cfg_select! {
            target_os = "macos" => { libc::_NSGetEnviron().read().cast_const().cast() }
            _ => { environ }
        }
    }
}

/// For calls that are cancellation points: a pending `pthread_cancel` must not unwind the allocator.
pub(super) fn uncancellable<T>(call: impl FnOnce() -> T) -> T {
    unsafe extern "C" {
        fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    }
    const DISABLE: c_int = if cfg!(target_os = "macos") { 0 } else { 1 };
    let mut old = DISABLE;
    // SAFETY: the state is valid, and `old` is writable.
    let mut set =
        |state: Option<c_int>| unsafe { pthread_setcancelstate(state.unwrap_or(old), &mut old) };
    set(Some(DISABLE));
    let result = keeping_errno(call);
    set(None);
    result
}

/// Writes to standard error, unbuffered and ignoring failure.
pub(crate) fn write_stderr(bytes: &[u8]) {
    // SAFETY: the slice is readable for its length.
    uncancellable(|| unsafe {
        let _written = libc::write(libc::STDERR_FILENO, bytes.as_ptr().cast(), bytes.len());
        #[cfg(target_os = "linux")]
        if _written < 0 && super::system::errno_location().read() == libc::EBADF {
            super::system::write_stderr_of_process(bytes);
        }
    });
}

/// Runs `before` ahead of every `fork`, and one of the other two after it.
pub(crate) fn at_fork(before: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) {
    // SAFETY: the handlers are safe functions.
    keeping_errno(|| unsafe { libc::pthread_atfork(Some(before), Some(parent), Some(child)) });
}

/// Runs `hook` when the process exits normally.
pub(crate) fn at_exit(hook: extern "C" fn()) {
    // SAFETY: the hook is a safe function.
    keeping_errno(|| unsafe { libc::atexit(hook) });
}
