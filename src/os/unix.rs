//! The Linux layer.

use super::{Kernel, Memory};
use core::ffi::{CStr, c_int, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use core::time::Duration;

const HUGE_PAGE: usize = 2 << 20;

/// Maps at `hint` if that is vacant, and elsewhere if not.
fn map_near(hint: usize, len: usize) -> Option<NonNull<u8>> {
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
    let hint = ptr::without_provenance_mut(hint);
    // SAFETY: without `MAP_FIXED`, no existing mapping is affected.
    let start = unsafe { libc::mmap(hint, len, protection, flags, -1, 0) };
    NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED)
}

// SAFETY: private anonymous mappings are zeroed and ours alone, and read as zeros again after
// `MADV_DONTNEED`.
unsafe impl Memory for Kernel {
    fn page_size(&self) -> usize {
        // SAFETY: `sysconf` has no preconditions.
        unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
    }

    fn map(&self, len: usize) -> Option<NonNull<u8>> {
        map_near(0, len)
    }

    fn map_extensible(&self, len: usize) -> Option<NonNull<u8>> {
        // The kernel fills the address space downward, so what it picks has no room above. Go far
        // below its pick, by a distance that differs between copies of this crate in one process.
        let probe = self.map(super::MAP_GRANULE)?;
        // SAFETY: just mapped, and never used.
        unsafe { self.unmap(probe, super::MAP_GRANULE) };
        let pick = probe.addr().get();
        let gap = pick / 64 + 1;
        let scatter = (pick >> 12).wrapping_mul(0x9E37_79B1) % gap;
        map_near((pick - gap).saturating_sub(scatter) & !(HUGE_PAGE - 1), len)
    }

    fn extend(&self, end: NonNull<u8>, len: usize) -> bool {
        let Some(start) = map_near(end.addr().get(), len) else {
            return false;
        };
        if start != end {
            // SAFETY: just mapped, and never used.
            unsafe { self.unmap(start, len) };
        }
        start == end
    }

    unsafe fn unmap(&self, start: NonNull<u8>, len: usize) -> bool {
        // SAFETY: the caller gives up the range.
        unsafe { libc::munmap(start.as_ptr().cast(), len) == 0 }
    }

    unsafe fn discard(&self, start: NonNull<u8>, len: usize) -> bool {
        // SAFETY: the caller may overwrite the range.
        unsafe { libc::madvise(start.as_ptr().cast(), len, libc::MADV_DONTNEED) == 0 }
    }

    fn advise_huge(&self, start: NonNull<u8>, len: usize, huge: bool) {
        let advice = if huge {
            libc::MADV_HUGEPAGE
        } else {
            libc::MADV_NOHUGEPAGE
        };
        // SAFETY: this advice changes no contents. If it is refused, only speed or size suffers.
        unsafe { libc::madvise(start.as_ptr().cast(), len, advice) };
    }

    fn collapse(&self, start: NonNull<u8>, len: usize) {
        const MADV_COLLAPSE: c_int = 25;
        // Unlike the other advice, this would override an administrator's choice.
        let mut setting = [0; 64];
        let setting = read_file(c"/sys/kernel/mm/transparent_hugepage/enabled", &mut setting);
        if setting.is_some_and(|setting| !setting.trim_ascii().ends_with(b"[never]")) {
            // SAFETY: this advice changes no contents. Kernels before 6.1 refuse it.
            unsafe { libc::madvise(start.as_ptr().cast(), len, MADV_COLLAPSE) };
        }
    }
}

/// The start of a small file.
fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    // SAFETY: the path is terminated, the buffer is writable, and the descriptor is ours.
    let len = unsafe {
        let file = libc::open(path.as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC);
        (file >= 0).then_some(())?;
        let len = libc::read(file, buffer.as_mut_ptr().cast(), buffer.len());
        libc::close(file);
        len
    };
    buffer.get(..usize::try_from(len).ok()?)
}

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

/// Writes to standard error, unbuffered and ignoring failure.
pub(crate) fn write_stderr(bytes: &[u8]) {
    // SAFETY: the slice is readable for its length.
    unsafe { libc::write(libc::STDERR_FILENO, bytes.as_ptr().cast(), bytes.len()) };
}

/// Runs `before` ahead of every `fork`, and one of the other two after it.
pub(crate) fn at_fork(before: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) {
    // SAFETY: the handlers are safe functions.
    unsafe { libc::pthread_atfork(Some(before), Some(parent), Some(child)) };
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
