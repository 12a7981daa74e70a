//! What the upper layers need done at exit and at fork. The refill layer sets up the process, so it
//! reaches them through this module, and only through it.

use crate::lock::RawLock;

pub(crate) extern "C" fn at_exit() {
    #[cfg(feature = "checked")]
    crate::checked::empty_quarantine();
    crate::stats::print_at_exit();
    #[cfg(feature = "profile")]
    crate::profile::write_at_exit();
}

/// Their locks. No other is taken while one of these is held.
pub(crate) fn locks() -> impl Iterator<Item = &'static RawLock> {
    [
        #[cfg(feature = "profile")]
        crate::profile::lock(),
    ]
    .into_iter()
}
