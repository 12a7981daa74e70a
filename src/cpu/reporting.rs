//! Whether a thread is reporting a failure, which the limit must let it finish.
//!
//! The standard library takes and prints backtraces under one lock, and allocates meanwhile. It
//! reports a refused allocation under the same lock, so a refusal there would hang the thread.

use crate::os;
use core::cell::Cell;
use core::fmt::{Debug, Display};
use std::backtrace::Backtrace;

thread_local! {
    static IS_CALLED_BY_C: Cell<bool> = const { Cell::new(false) };
}

/// Runs an allocation for C code. That copes with a refusal, and may be the unwinder itself.
#[cfg(feature = "malloc")]
#[inline]
pub(crate) fn for_c<T>(allocate: impl FnOnce() -> T) -> T {
    let was = IS_CALLED_BY_C.replace(true);
    let result = allocate();
    IS_CALLED_BY_C.set(was);
    result
}

/// Only a panic leaves a mark on the thread. The other reports show on its stack.
pub(crate) fn is_under_way() -> bool {
    let reporters = [
        std::alloc::handle_alloc_error as *const (),
        <Backtrace as Display>::fmt as *const (),
        <Backtrace as Debug>::fmt as *const (),
    ];
    std::thread::panicking() || !IS_CALLED_BY_C.get() && os::is_tracing_or_inside(&reporters)
}
