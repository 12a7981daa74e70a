//! The process: its clock, environment, files and hooks.

use core::ffi::CStr;
use core::time::Duration;

fn read_clock(clock: libc::clockid_t) -> Duration {
    // SAFETY: `timespec` is plain data, which the call fills in.
    let time = unsafe {
        let mut time: libc::timespec = core::mem::zeroed();
        libc::clock_gettime(clock, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Monotonic time.
pub(crate) fn now() -> Duration {
    read_clock(libc::CLOCK_MONOTONIC)
}

/// Like [`now`], but cheaper and up to a scheduler tick behind.
pub(crate) fn coarse_now() -> Duration {
    read_clock(libc::CLOCK_MONOTONIC_COARSE)
}

/// Calls `read` with the value of an environment variable, if it is set.
pub(crate) fn with_variable(name: &CStr, read: impl FnOnce(&[u8])) {
    // SAFETY: the name is terminated, and so is a value. Changing the environment while another
    // thread reads it is unsafe in itself.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        if !value.is_null() {
            read(CStr::from_ptr(value).to_bytes());
        }
    }
}

/// The start of a small file.
pub(crate) fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    // SAFETY: the path is terminated, the buffer is writable, and the descriptor is ours.
    let len = unsafe {
        let file = libc::open(path.as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC);
        (file >= 0).then_some(())?;
        let len = libc::read(file, buffer.as_mut_ptr().cast(), buffer.len());
        libc::close(file);
        len
    };
    buffer.get(..usize::try_from(len).ok()?)
}

/// Writes to standard error, unbuffered and ignoring failure.
pub(crate) fn write_stderr(bytes: &[u8]) {
    // SAFETY: the slice is readable for its length.
    unsafe { libc::write(libc::STDERR_FILENO, bytes.as_ptr().cast(), bytes.len()) };
}

/// Runs `before` ahead of every `fork`, and one of the other two after it.
pub(crate) fn at_fork(before: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) {
    // SAFETY: the handlers are safe functions.
    unsafe { libc::pthread_atfork(Some(before), Some(parent), Some(child)) };
}

/// Runs `hook` when the process exits normally.
pub(crate) fn at_exit(hook: extern "C" fn()) {
    // SAFETY: the hook is a safe function.
    unsafe { libc::atexit(hook) };
}
