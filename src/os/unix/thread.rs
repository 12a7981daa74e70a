//! Threads: sleeping, starting and exiting.

use core::ffi::{CStr, c_int, c_void};
use core::mem::MaybeUninit;
use core::ptr;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use core::time::Duration;
use std::io;

/// The C library takes the program's thread-local storage out of this too.
const STACK_SIZE: usize = 2 << 20;

fn futex(word: &AtomicU32, operation: c_int, value: u32, timeout: Option<&libc::timespec>) {
    let operation = operation | libc::FUTEX_PRIVATE_FLAG;
    let timeout = timeout.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: both pointers come from references that outlive the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, timeout) };
}

/// Sleeps while `word` holds `expected`, until [`wake_one`] or the time-out. May return early.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let timeout = timeout.map(|timeout| libc::timespec {
        tv_sec: timeout.as_secs().min(i32::MAX as u64) as _,
        tv_nsec: timeout.subsec_nanos() as _,
    });
    futex(word, libc::FUTEX_WAIT, expected, timeout.as_ref());
}

/// Wakes a thread that waits on `word`.
pub(crate) fn wake_one(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, 1, None);
}

pub(crate) fn is_main_thread() -> bool {
    // SAFETY: neither call has preconditions.
    unsafe { libc::syscall(libc::SYS_gettid) == libc::getpid().into() }
}

/// A function that runs when a thread that armed it exits.
pub(crate) struct ThreadExitHook {
    /// The pthread key plus one, or zero before the first use.
    key: AtomicUsize,
    run: extern "C" fn(*mut c_void),
}

impl ThreadExitHook {
    pub(crate) const fn new(run: extern "C" fn(*mut c_void)) -> Self {
        let key = AtomicUsize::new(0);
        Self { key, run }
    }

    /// Arms the hook for this thread; false if the system is out of keys or memory.
    pub(crate) fn arm(&self) -> bool {
        self.key().is_some_and(|key| {
            // SAFETY: the key is never deleted. Any value but null makes the destructor run.
            unsafe { libc::pthread_setspecific(key, ptr::dangling()) == 0 }
        })
    }

    fn key(&self) -> Option<libc::pthread_key_t> {
        if self.key.load(Ordering::Acquire) == 0 {
            let mut key = 0;
            // SAFETY: `key` is writable, and the destructor is a safe function.
            if unsafe { libc::pthread_key_create(&mut key, Some(self.run)) } != 0 {
                return None;
            }
            let stored = key as usize + 1;
            let race = (self.key).compare_exchange(0, stored, Ordering::AcqRel, Ordering::Acquire);
            if race.is_err() {
                // SAFETY: no other thread has seen this key.
                unsafe { libc::pthread_key_delete(key) };
            }
        }
        Some((self.key.load(Ordering::Acquire) - 1) as _)
    }
}

/// A thread that has every signal blocked.
pub(crate) struct Thread(libc::pthread_t);

// SAFETY: any thread may join another.
unsafe impl Send for Thread {}

impl Thread {
    /// Starts `run` without using the global allocator. `name` has at most 15 bytes.
    pub(crate) fn spawn(name: &CStr, run: fn()) -> io::Result<Self> {
        extern "C" fn enter(run: *mut c_void) -> *mut c_void {
            // SAFETY: `spawn` passes a `fn()`, and `gettid` has no preconditions.
            unsafe {
                core::mem::transmute::<*mut c_void, fn()>(run)();
                ptr::without_provenance_mut(libc::syscall(libc::SYS_gettid) as usize)
            }
        }
        let (mut all, mut old) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        let attributes = attributes.as_mut_ptr();
        // SAFETY: each value is set by the first call that gets it, and read only after that.
        unsafe {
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
            libc::pthread_setname_np(thread.assume_init(), name.as_ptr());
            Ok(Self(thread.assume_init()))
        }
    }

    /// Waits until the thread is gone, so that calls like `unshare` find it so too.
    pub(crate) fn join(self) {
        let mut id = ptr::null_mut();
        // SAFETY: the thread is joinable, and joined once. Signal 0 is not sent.
        unsafe {
            libc::pthread_join(self.0, &mut id);
            // The kernel reports the exit a moment before it drops the task.
            for _ in 0..1000 {
                if libc::syscall(libc::SYS_tgkill, libc::getpid(), id.addr(), 0) != 0 {
                    break;
                }
                libc::usleep(100);
            }
        }
    }
}
