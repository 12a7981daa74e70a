//! A thread for one job. The standard library's threads allocate as they start, before the job can
//! lift the limit, and may do so under a lock that the caller holds.

use std::io;

type Job = Box<dyn FnOnce() + Send>;

#[cfg(native)]
const STACK_SIZE: usize = 4 << 20;

/// Runs `job` on a thread that nobody joins, and that takes no signals. A panic in it aborts.
pub(crate) fn run_errand(job: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let job = Box::into_raw(Box::new(Box::new(job) as Job));
    // SAFETY: the box goes to the thread, or else is still ours.
    unsafe { start(job).inspect_err(|_| drop(Box::from_raw(job))) }
}

/// # Safety
/// `job` is a box, which is given up on success.
#[cfg(all(native, unix))]
unsafe fn start(job: *mut Job) -> io::Result<()> {
    use core::ffi::c_void;
    extern "C" fn enter(job: *mut c_void) -> *mut c_void {
        super::step_aside();
        // SAFETY: `start` passes the box that it was given.
        unsafe { Box::from_raw(job.cast::<Job>())() };
        core::ptr::null_mut()
    }
    let thread = super::create_thread(STACK_SIZE, enter, job.cast())?;
    // SAFETY: the thread is joinable, and nothing else has its id.
    unsafe { libc::pthread_detach(thread) };
    Ok(())
}

/// # Safety
/// `job` is a box, which is given up on success.
#[cfg(all(native, windows))]
unsafe fn start(job: *mut Job) -> io::Result<()> {
    use core::{ffi::c_void, ptr};
    use windows_sys::Win32::Foundation::CloseHandle;
    use windows_sys::Win32::System::Threading::{CreateThread, STACK_SIZE_PARAM_IS_A_RESERVATION};
    extern "system" fn enter(job: *mut c_void) -> u32 {
        // SAFETY: `start` passes the box that it was given.
        unsafe { Box::from_raw(job.cast::<Job>())() };
        0
    }
    let (flags, id) = (STACK_SIZE_PARAM_IS_A_RESERVATION, ptr::null_mut());
    // SAFETY: `enter` gets what it expects, and the handle is closed once.
    super::platform::keeping_last_error(|| unsafe {
        let thread = CreateThread(ptr::null(), STACK_SIZE, Some(enter), job.cast(), flags, id);
        if thread.is_null() {
            return Err(io::Error::last_os_error());
        }
        CloseHandle(thread);
        Ok(())
    })
}

#[cfg(not(native))]
unsafe fn start(_: *mut Job) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
