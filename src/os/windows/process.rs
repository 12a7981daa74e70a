//! The process: its clock, environment, files and hooks.

use super::keeping_last_error;
use core::ffi::{CStr, c_int};
use core::ptr;
use core::time::Duration;
use windows_sys::Win32::Foundation::{CloseHandle, GENERIC_READ, INVALID_HANDLE_VALUE};
use windows_sys::Win32::Storage::FileSystem::{
    CreateFileA, FILE_SHARE_READ, FILE_SHARE_WRITE, OPEN_EXISTING, ReadFile, WriteFile,
};
use windows_sys::Win32::System::Console::{GetStdHandle, STD_ERROR_HANDLE};
use windows_sys::Win32::System::Environment::GetEnvironmentVariableA;
use windows_sys::Win32::System::Performance::{QueryPerformanceCounter, QueryPerformanceFrequency};
use windows_sys::Win32::System::SystemInformation::GetTickCount64;

// From the C runtime, which the standard library links.
unsafe extern "C" {
    safe fn atexit(hook: extern "C" fn()) -> c_int;
    #[cfg(feature = "malloc")]
    safe fn _errno() -> *mut c_int;
}

/// Monotonic time.
pub(crate) fn now() -> Duration {
    let (mut ticks, mut per_second) = (0, 0);
    // SAFETY: both are writable. Neither call fails.
    unsafe {
        QueryPerformanceCounter(&mut ticks);
        QueryPerformanceFrequency(&mut per_second);
    }
    let nanos = ticks as u128 * 1_000_000_000 / per_second.max(1) as u128;
    Duration::from_nanos(nanos as u64)
}

/// Like [`now`], but cheaper, from another start, and up to a scheduler tick behind.
pub(crate) fn coarse_now() -> Duration {
    // SAFETY: the call has no preconditions.
    Duration::from_millis(unsafe { GetTickCount64() })
}

/// Calls `read` with the value of an environment variable, if it is set and not empty.
pub(crate) fn with_variable(name: &CStr, read: impl FnOnce(&[u8])) {
    const ROOM: u32 = 1024;
    let mut value = [0; ROOM as usize];
    // SAFETY: the name is terminated, and the buffer has that much room.
    let len = keeping_last_error(|| unsafe {
        GetEnvironmentVariableA(name.as_ptr().cast(), value.as_mut_ptr(), ROOM)
    });
    match len {
        0 => {}
        1..ROOM => read(&value[..len as usize]),
        _ => crate::os::print_line(format_args!(
            "banditalloc: {} is longer than {} bytes; using the default",
            name.to_bytes().escape_ascii(),
            ROOM - 1,
        )),
    }
}

/// The start of a small file. The path is in the process's code page, as variables are.
#[allow(dead_code, reason = "only Linux keeps settings in files")]
pub(crate) fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let (path, sharing) = (path.as_ptr().cast(), FILE_SHARE_READ | FILE_SHARE_WRITE);
    let (room, mut len) = (buffer.len().try_into().unwrap_or(u32::MAX), 0);
    // SAFETY: the path is terminated, the buffer is writable, and the handle is ours.
    keeping_last_error(|| unsafe {
        let (security, template) = (ptr::null(), ptr::null_mut());
        let file = CreateFileA(
            path,
            GENERIC_READ,
            sharing,
            security,
            OPEN_EXISTING,
            0,
            template,
        );
        (file != INVALID_HANDLE_VALUE).then_some(())?;
        let done = ReadFile(file, buffer.as_mut_ptr(), room, &mut len, ptr::null_mut());
        CloseHandle(file);
        (done != 0).then_some(())
    })?;
    buffer.get(..len as usize)
}

/// Writes to standard error, unbuffered and ignoring failure.
pub(crate) fn write_stderr(bytes: &[u8]) {
    let len = bytes.len().try_into().unwrap_or(u32::MAX);
    // SAFETY: the slice is readable for that length. A missing handle only makes the call fail.
    keeping_last_error(|| unsafe {
        let stderr = GetStdHandle(STD_ERROR_HANDLE);
        WriteFile(stderr, bytes.as_ptr(), len, &mut 0, ptr::null_mut())
    });
}

#[cfg(feature = "malloc")]
pub(crate) fn set_errno(code: c_int) {
    // SAFETY: the location is this thread's, and always valid.
    unsafe { _errno().write(code) };
}

/// There is no `fork`.
pub(crate) fn at_fork(_: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn()) {}

/// Runs `hook` when `main` returns.
pub(crate) fn at_exit(hook: extern "C" fn()) {
    keeping_last_error(|| atexit(hook));
}
