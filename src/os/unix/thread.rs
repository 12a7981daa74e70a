//! Starting and joining the background thread.

use super::{keeping_errno, system};
use core::ffi::{CStr, c_void};
use core::mem::MaybeUninit;
use core::ptr;
use std::io;

/// The C library takes the program's thread-local storage out of this too.
const STACK_SIZE: usize = 2 << 20;

/// Whether a thread may be started from here.
pub(crate) fn can_take_a_thread(may_be_dropping_root: bool) -> bool {
    #[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
    if super::loader::is_at_work_here() {
        return false;
    }
    !(may_be_dropping_root && super::is_dropping_root())
}

/// A thread that has every signal blocked.
pub(crate) struct Thread(libc::pthread_t);

// SAFETY: any thread may join another.
unsafe impl Send for Thread {}

impl Thread {
    /// Starts `run` without using the global allocator. `name` has at most 15 bytes.
    pub(crate) fn spawn(name: &CStr, run: fn()) -> io::Result<Self> {
        extern "C" fn enter(run: *mut c_void) -> *mut c_void {
            #[cfg(target_os = "linux")]
            {
                system::become_ordinary_thread();
                system::keep_files_apart();
            }
            // SAFETY: `spawn` passes a `fn()`.
            unsafe { core::mem::transmute::<*mut c_void, fn()>(run)() };
            ptr::without_provenance_mut(system::task_id())
        }
        let (mut all, mut old) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        let attributes = attributes.as_mut_ptr();
        // SAFETY: each value is set by the first call that gets it, and read only after that.
        keeping_errno(|| unsafe {
            libc::pthread_attr_init(attributes);
            libc::pthread_attr_setstacksize(attributes, STACK_SIZE);
            // The thread inherits the mask, so no signal can reach it even as it starts.
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), old.as_mut_ptr());
            let error = libc::pthread_create(thread.as_mut_ptr(), attributes, enter, run as _);
            libc::pthread_sigmask(libc::SIG_SETMASK, old.as_ptr(), ptr::null_mut());
            libc::pthread_attr_destroy(attributes);
            if error != 0 {
                return Err(io::Error::from_raw_os_error(error));
            }
            system::name_thread(thread.assume_init(), name);
            Ok(Self(thread.assume_init()))
        })
    }

    /// Waits until the thread is gone, so that calls like `unshare` find it so too.
    pub(crate) fn join(self) {
        let mut id = ptr::null_mut();
        super::uncancellable(|| {
            // SAFETY: the thread is joinable, and joined once.
            unsafe { libc::pthread_join(self.0, &mut id) };
            system::await_task_gone(id.addr());
        });
    }
}
