//! The layer for every other target: it grants nothing, as the system allocator does the work there.
//! The heap stays empty, so the functions that inspect and steer it need no second version.

use super::{Kernel, MAP_GRANULE, Memory};
use core::ffi::{CStr, c_int, c_void};
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use core::time::Duration;
use std::io::{self, Write};

// SAFETY: it maps nothing.
unsafe impl Memory for Kernel {
    fn page_size(&self) -> usize {
        MAP_GRANULE
    }

    fn map(&self, _: usize) -> Option<NonNull<u8>> {
        None
    }

    fn map_extensible(&self, _: usize, _: usize) -> Option<NonNull<u8>> {
        None
    }

    fn extend(&self, _: NonNull<u8>, _: usize) -> bool {
        false
    }

    unsafe fn unmap(&self, _: NonNull<u8>, _: usize) -> bool {
        false
    }

    unsafe fn discard(&self, _: NonNull<u8>, _: usize) -> bool {
        false
    }
}

/// Some of these targets have no clock, and nothing here is timed.
pub(crate) fn now() -> Duration {
    Duration::ZERO
}

pub(crate) use now as coarse_now;

pub(crate) fn with_variable(_: &CStr, _: impl FnOnce(&[u8])) {}

pub(crate) fn read_file<'a>(_: &CStr, _: &'a mut [u8]) -> Option<&'a [u8]> {
    None
}

pub(crate) fn write_stderr(bytes: &[u8]) {
    _ = io::stderr().write_all(bytes);
}

pub(crate) fn set_errno(_: c_int) {}

pub(crate) fn at_fork(_: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn()) {}

pub(crate) fn at_exit(_: extern "C" fn()) {}

/// Returns early, as it may. Only threads that change or read the settings at once get here.
pub(crate) fn wait(_: &AtomicU32, _: u32, _: Option<Duration>) {
    std::thread::sleep(Duration::from_micros(50));
}

pub(crate) fn wake_one(_: &AtomicU32) {}

pub(crate) fn fence_every_thread() -> bool {
    false
}

pub(crate) fn follow_main_thread() -> bool {
    false
}

pub(crate) fn is_tracing_or_inside(_: &[*const ()]) -> bool {
    false
}

pub(crate) fn is_main_thread() -> bool {
    false
}

pub(crate) struct ThreadExitHook;

impl ThreadExitHook {
    pub(crate) const fn new(_: extern "C" fn(*mut c_void)) -> Self {
        Self
    }

    pub(crate) fn arm(&self) -> bool {
        false
    }
}

pub(crate) fn can_take_a_thread(_may_be_dropping_root: bool) -> bool {
    true
}

pub(crate) struct Thread;

impl Thread {
    pub(crate) fn spawn(_: &CStr, _: fn()) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn join(self) {}
}
