//! glibc's lock on its list of open streams. Other C libraries need nothing done.

/// A step to take around `fork`.
#[derive(Clone, Copy)]
pub(crate) enum StdioLock {
    Take,
    /// In the parent.
    Release,
    /// In the child.
    Reset,
}

impl StdioLock {
    /// # Safety
    /// The other two steps each follow a `Take` by the same thread.
    pub(crate) unsafe fn perform(self) {
        #[cfg(all(target_os = "linux", target_env = "gnu", feature = "malloc"))]
        {
            unsafe extern "C" {
                fn _IO_list_lock();
                fn _IO_list_unlock();
                fn _IO_list_resetlock();
            }
            // SAFETY: the caller's promise. The lock is recursive, so `fork` can take it again.
            unsafe {
                match self {
                    Self::Take => _IO_list_lock(),
                    Self::Release => _IO_list_unlock(),
                    Self::Reset => _IO_list_resetlock(),
                }
            }
        }
    }
}
