//! Starting the allocator's own threads, and waiting for their end.

use super::{keeping_errno, system};
use crate::os::ForkGate;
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

/// Afterwards this unblocks just what it blocked. Setting the old mask would also unblock the C
/// library's private signals, and its thread for timers dies of one that is not blocked.
fn without_signals<T>(call: impl FnOnce() -> T) -> T {
    const WORDS: usize = size_of::<libc::sigset_t>() / size_of::<u32>();
    union Set {
        signals: libc::sigset_t,
        words: [u32; WORDS],
    }
    let [mut added, mut old] = [(); 2].map(|()| Set { words: [0; WORDS] });
    // SAFETY: a set is a bit for each signal, and any bits will do.
    unsafe {
        libc::sigfillset(&mut added.signals);
        libc::pthread_sigmask(libc::SIG_BLOCK, &added.signals, &mut old.signals);
        let result = call();
        added.words = core::array::from_fn(|index| added.words[index] & !old.words[index]);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &added.signals, ptr::null_mut());
        result
    }
}

/// Starts a joinable thread that has every signal blocked.
pub(crate) fn create_thread(
    stack_size: usize,
    enter: extern "C" fn(*mut c_void) -> *mut c_void,
    argument: *mut c_void,
) -> io::Result<libc::pthread_t> {
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let attributes = attributes.as_mut_ptr();
    ForkGate::note_new_thread();
    // SAFETY: each value is set by the first call that gets it, and read only after that.
    keeping_errno(|| unsafe {
        libc::pthread_attr_init(attributes);
        libc::pthread_attr_setstacksize(attributes, stack_size);
        // The thread inherits the mask, so no signal can reach it even as it starts.
        let error = without_signals(|| {
            libc::pthread_create(thread.as_mut_ptr(), attributes, enter, argument)
        });
        libc::pthread_attr_destroy(attributes);
        match error {
            0 => Ok(thread.assume_init()),
            _ => Err(io::Error::from_raw_os_error(error)),
        }
    })
}

/// A thread that the program does not know of begins with this.
pub(crate) fn step_aside() {
    ForkGate::mark_own_thread();
    #[cfg(target_os = "linux")]
    {
        system::become_ordinary_thread();
        system::keep_files_apart();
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
            step_aside();
            // SAFETY: `spawn` passes a `fn()`.
            unsafe { core::mem::transmute::<*mut c_void, fn()>(run)() };
            ptr::without_provenance_mut(system::task_id())
        }
        let thread = create_thread(STACK_SIZE, enter, run as _)?;
        // SAFETY: the thread is yet to be joined.
        keeping_errno(|| unsafe { system::name_thread(thread, name) });
        Ok(Self(thread))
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

/// Threads that nobody joins end in a row, so that waiting for the last is waiting for all.
#[cfg(feature = "profile")]
pub(crate) mod row {
    use super::{keeping_errno, system};
    use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    static LAST: AtomicUsize = AtomicUsize::new(0);

    /// This thread is about to end.
    pub(crate) fn join() {
        await_gone(LAST.swap(system::task_id(), SeqCst));
    }

    pub(crate) fn is_empty() -> bool {
        LAST.load(SeqCst) == 0
    }

    /// Waits until those that have joined are gone. The caller is not one of them.
    pub(crate) fn await_all() {
        await_gone(LAST.swap(0, SeqCst));
    }

    fn await_gone(id: usize) {
        if id != 0 {
            keeping_errno(|| system::await_task_gone(id));
        }
    }
}

// An emulator cannot be trusted with a thread in the child of a process that has several.
#[cfg(all(test, not(loom), target_os = "linux", target_arch = "x86_64"))]
mod tests {
    use super::*;
    use crate::os::write_stderr;
    use std::fs::{self, File};
    use std::os::fd::AsRawFd;

    #[test]
    fn messages_reach_standard_error_only_if_it_is_open_for_writing() {
        let path = std::env::temp_dir().join(format!("banditalloc-{}", std::process::id()));
        for (is_writable, expected) in [(true, "data main thread"), (false, "data")] {
            fs::write(&path, "data").unwrap();
            let file = File::options().read(true).append(is_writable).open(&path);
            let (file, mut status) = (file.unwrap(), -1);
            // SAFETY: the child takes no lock that a fork leaves held, and ends here.
            unsafe {
                let child = libc::fork();
                if child == 0 {
                    libc::dup2(file.as_raw_fd(), libc::STDERR_FILENO);
                    write_stderr(b" main");
                    let thread = Thread::spawn(c"writer", || write_stderr(b" thread"));
                    libc::_exit(thread.map(Thread::join).is_err().into());
                }
                libc::waitpid(child, &mut status, 0);
            }
            assert_eq!(
                (status, &*fs::read_to_string(&path).unwrap()),
                (0, expected)
            );
        }
        fs::remove_file(path).unwrap();
    }
}
