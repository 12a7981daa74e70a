//! The layer for Windows.

mod memory;
mod process;
mod thread;

pub(crate) use process::*;
pub(crate) use thread::*;

use windows_sys::Win32::Foundation::{GetLastError, SetLastError};

/// Code that allocates before it reads the last error relies on its staying put.
pub(super) fn keeping_last_error<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: neither call has preconditions.
    unsafe {
        let saved = GetLastError();
        let result = call();
        SetLastError(saved);
        result
    }
}
