//! What the upper layers need done as threads and the process start, exit and fork. The refill layer
//! sees those events, and reaches the upper layers through this module, and only through it.

use crate::lock::RawLock;

pub(crate) extern "C" fn at_exit() {
    #[cfg(feature = "checked")]
    crate::checked::empty_quarantine();
    crate::stats::print_at_exit();
    #[cfg(feature = "profile")]
    crate::profile::write_at_exit();
}

/// [`thread_exits`] is now sure to follow.
pub(crate) fn thread_starts() {
    #[cfg(feature = "checked")]
    crate::checked::open_quarantine();
}

pub(crate) fn thread_exits() {
    #[cfg(feature = "checked")]
    crate::checked::close_quarantine();
}

/// Their locks. No other is taken while one of these is held.
pub(crate) fn locks() -> impl Iterator<Item = &'static RawLock> {
    [
        #[cfg(feature = "profile")]
        crate::profile::lock(),
    ]
    .into_iter()
}
