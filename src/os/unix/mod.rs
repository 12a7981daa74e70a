//! The layer for Linux and macOS.

// The unwinders of other processors name functions differently.
#[cfg(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64"))]
mod callers;
#[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
mod loader;
mod memory;
#[cfg_attr(target_os = "linux", path = "linux_pages.rs")]
#[cfg_attr(target_os = "macos", path = "macos_pages.rs")]
mod pages;
#[cfg(target_os = "linux")]
mod privileges;
mod process;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod system;
mod thread;

#[cfg(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64"))]
pub(crate) use callers::is_tracing_or_inside;
#[cfg(target_os = "linux")]
pub(crate) use privileges::{follow_main_thread, is_dropping_root};
pub(crate) use process::*;
pub(crate) use system::{
    ThreadExitHook, fence_every_thread, is_main_thread, read_file, wait, wake_one,
};
#[cfg(target_os = "macos")]
pub(crate) use system::{follow_main_thread, is_dropping_root};
pub(crate) use thread::*;

#[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
pub(crate) fn is_tracing_or_inside(_: &[*const ()]) -> bool {
    false
}

pub(crate) fn set_errno(code: core::ffi::c_int) {
    // SAFETY: the location is this thread's, and always valid.
    unsafe { system::errno_location().write(code) };
}

/// Callers of `free`, and code that allocates before it reads `errno`, rely on its staying put.
fn keeping_errno<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: the location is this thread's, and always valid.
    let saved = unsafe { system::errno_location().read() };
    let result = call();
    set_errno(saved);
    result
}
