//! What Linux does differently from macOS.

use super::keeping_errno;
use core::ffi::{CStr, c_int, c_long, c_void};
use core::num::NonZeroUsize;
use core::ptr;
use core::sync::atomic::AtomicU32;
use core::time::Duration;
use once_cell::race::OnceNonZeroUsize;

pub(super) use libc::{
    __errno_location as errno_location, CLOCK_MONOTONIC as CLOCK,
    CLOCK_MONOTONIC_COARSE as COARSE_CLOCK,
};

/// The start of a small file. The calls are raw, since a library that wraps `open` may allocate.
pub(crate) fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let flags = libc::O_RDONLY | libc::O_CLOEXEC;
    // SAFETY: the path is terminated, the buffer is writable, and the descriptor is ours.
    let len = keeping_errno(|| unsafe {
        let file = libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags);
        (file >= 0).then_some(())?;
        let len = libc::syscall(libc::SYS_read, file, buffer.as_mut_ptr(), buffer.len());
        libc::syscall(libc::SYS_close, file);
        Some(len)
    })?;
    buffer.get(..usize::try_from(len).ok()?)
}

/// Gives this thread an empty table of descriptors. What it opens then takes no number that the
/// program counts on, and the program cannot close it. Kernels before 5.9 cannot.
pub(super) fn keep_files_apart() {
    const UNSHARE: u32 = 1 << 1;
    // SAFETY: the call takes plain values, and closes only this thread's copies.
    unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, UNSHARE) };
}

/// How such a thread reaches the program's standard error, unless that is a socket.
pub(super) fn write_stderr_of_process(bytes: &[u8]) {
    use libc::{O_APPEND, O_CLOEXEC, O_NOCTTY, O_NONBLOCK, O_WRONLY};
    let flags = O_WRONLY | O_APPEND | O_CLOEXEC | O_NOCTTY | O_NONBLOCK;
    let path = c"/proc/self/fd/2".as_ptr();
    // SAFETY: the path is terminated, `stat` is plain data, the slice is readable, and the descriptor
    // is ours.
    unsafe {
        // A program that has closed standard error may be reading a file under its number. The mode
        // of the link is that of the descriptor.
        let mut link: libc::stat = core::mem::zeroed();
        if libc::lstat(path, &mut link) != 0 || link.st_mode & libc::S_IWUSR == 0 {
            return;
        }
        let file = libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path, flags);
        if file >= 0 {
            libc::syscall(libc::SYS_write, file, bytes.as_ptr(), bytes.len());
            libc::syscall(libc::SYS_close, file);
        }
    }
}

/// A new thread inherits the real-time policy and the pinning of its starter. This undoes both, by
/// calls that it makes only when needed, as sandboxes often forbid them.
pub(super) fn become_ordinary_thread() {
    // SAFETY: the sets and the parameters are plain data, of the sizes that are passed.
    unsafe {
        let policy = libc::syscall(libc::SYS_sched_getscheduler, 0);
        if [libc::SCHED_FIFO, libc::SCHED_RR]
            .map(c_long::from)
            .contains(&policy)
        {
            libc::pthread_setschedparam(
                libc::pthread_self(),
                libc::SCHED_OTHER,
                &core::mem::zeroed(),
            );
        }
        let (mut own, mut main): (libc::cpu_set_t, libc::cpu_set_t) = core::mem::zeroed();
        let size = size_of_val(&own);
        if libc::sched_getaffinity(0, size, &mut own) == 0
            && libc::sched_getaffinity(libc::getpid(), size, &mut main) == 0
            && !libc::CPU_EQUAL(&own, &main)
        {
            libc::sched_setaffinity(0, size, &main);
        }
    }
}

/// The time-out is seconds and nanoseconds. The C library's `timespec` may be wider than that.
fn futex(word: &AtomicU32, operation: c_int, value: u32, timeout: Option<&[c_long; 2]>) {
    let (word, operation) = (word.as_ptr(), operation | libc::FUTEX_PRIVATE_FLAG);
    let timeout = timeout.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: both pointers come from references that outlive the call.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_futex, word, operation, value, timeout) });
}

/// Sleeps while `word` holds `expected`, until [`wake_one`] or the time-out. May return early.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let timeout = timeout.map(|timeout| {
        let seconds = timeout.as_secs().min(i32::MAX as u64);
        [seconds as c_long, timeout.subsec_nanos() as c_long]
    });
    futex(word, libc::FUTEX_WAIT, expected, timeout.as_ref());
}

/// Wakes a thread that waits on `word`.
pub(crate) fn wake_one(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, 1, None);
}

/// Interrupts the running threads of this process with a full fence; the others have passed one.
/// Kernels before 4.14 cannot.
pub(crate) fn fence_every_thread() -> bool {
    const PRIVATE_EXPEDITED: c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: c_int = 1 << 4;
    // SAFETY: the call takes plain values.
    let call = |command: c_int| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 };
    keeping_errno(|| {
        call(PRIVATE_EXPEDITED) || call(REGISTER_PRIVATE_EXPEDITED) && call(PRIVATE_EXPEDITED)
    })
}

pub(super) fn task_id() -> usize {
    // SAFETY: the call has no preconditions.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_gettid) as usize })
}

pub(crate) fn is_main_thread() -> bool {
    task_id() == std::process::id() as usize
}

/// The kernel reports a thread's exit a moment before it drops the task.
pub(super) fn await_task_gone(id: usize) {
    for _ in 0..1000 {
        // SAFETY: signal 0 is not sent.
        if unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), id, 0) } != 0 {
            break;
        }
        // The standard library's `sleep` panics if a sandbox refuses it.
        wait(&AtomicU32::new(0), 0, Some(Duration::from_micros(100)));
    }
}

/// # Safety
/// `thread` has not been joined.
pub(super) unsafe fn name_thread(thread: libc::pthread_t, name: &CStr) {
    // SAFETY: the caller's promise, and the name is terminated.
    unsafe { libc::pthread_setname_np(thread, name.as_ptr()) };
}

/// A function that runs when a thread that armed it exits.
pub(crate) struct ThreadExitHook {
    /// The pthread key plus one.
    key: OnceNonZeroUsize,
    run: extern "C" fn(*mut c_void),
}

impl ThreadExitHook {
    pub(crate) const fn new(run: extern "C" fn(*mut c_void)) -> Self {
        let key = OnceNonZeroUsize::new();
        Self { key, run }
    }

    /// Arms the hook for this thread; false if the system is out of keys or memory.
    pub(crate) fn arm(&self) -> bool {
        self.key().is_some_and(|key| {
            // SAFETY: the key is never deleted. Any value but null makes the destructor run.
            keeping_errno(|| unsafe { libc::pthread_setspecific(key, ptr::dangling()) == 0 })
        })
    }

    fn key(&self) -> Option<libc::pthread_key_t> {
        let mut own = None;
        let stored = self.key.get_or_try_init(|| {
            let mut key = 0;
            // SAFETY: `key` is writable, and the destructor is a safe function.
            own =
                (unsafe { libc::pthread_key_create(&mut key, Some(self.run)) } == 0).then_some(key);
            own.and_then(|key| NonZeroUsize::new(key as usize + 1))
                .ok_or(())
        });
        let key = (stored.ok()?.get() - 1) as _;
        if let Some(loser) = own.filter(|&own| own != key) {
            // SAFETY: no other thread has seen this key.
            unsafe { libc::pthread_key_delete(loser) };
        }
        Some(key)
    }
}
