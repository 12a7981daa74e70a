//! Threads: sleeping, starting and exiting.

use super::keeping_last_error;
use core::ffi::{CStr, c_void};
use core::num::NonZeroUsize;
use core::ptr;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use once_cell::race::{OnceBool, OnceNonZeroUsize};
use std::io;
use windows_sys::Win32::Foundation::{
    CloseHandle, HANDLE, STATUS_THREAD_IS_TERMINATING, WAIT_TIMEOUT,
};
use windows_sys::Win32::System::LibraryLoader::{
    GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, GET_MODULE_HANDLE_EX_FLAG_PIN, GetModuleHandleA,
    GetModuleHandleExW, GetProcAddress,
};
use windows_sys::Win32::System::Threading::{
    CREATE_SUSPENDED, CreateThread, FlsAlloc, FlsFree, FlsSetValue, FlushProcessWriteBuffers,
    GetCurrentProcess, GetCurrentThreadId, INFINITE, ResumeThread,
    STACK_SIZE_PARAM_IS_A_RESERVATION, TerminateProcess, TlsAlloc, TlsFree, TlsGetValue,
    TlsSetValue, WaitForSingleObject, WaitOnAddress, WakeByAddressSingle,
};

const STACK_SIZE: usize = 1 << 20;

#[link(name = "ntdll")]
unsafe extern "system" {
    /// Whether the process is exiting, and has killed every other thread wherever it was.
    safe fn RtlDllShutdownInProgress() -> u8;
}

/// Sleeps while `word` holds `expected`, until [`wake_one`] or the time-out. May return early.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let millis = timeout.map_or(INFINITE, |timeout| {
        let millis = timeout.as_micros().div_ceil(1000);
        millis.min((INFINITE - 1).into()) as u32
    });
    // SAFETY: both words outlive the call.
    keeping_last_error(|| unsafe {
        if timeout.is_none() && RtlDllShutdownInProgress() != 0 {
            // Nobody is left to wake this thread. The system's own locks do the same.
            TerminateProcess(GetCurrentProcess(), STATUS_THREAD_IS_TERMINATING as u32);
        }
        let expected = ptr::from_ref(&expected).cast();
        WaitOnAddress(word.as_ptr().cast(), expected, size_of::<u32>(), millis)
    });
}

/// Wakes a thread that waits on `word`.
pub(crate) fn wake_one(word: &AtomicU32) {
    // SAFETY: the address is only a key.
    unsafe { WakeByAddressSingle(word.as_ptr().cast()) };
}

/// Older versions of Wine accept the call for a fence, and do nothing.
fn is_wine() -> bool {
    static IS_WINE: OnceBool = OnceBool::new();
    // SAFETY: both names are terminated, and that module is always loaded.
    IS_WINE.get_or_init(|| unsafe {
        let module = GetModuleHandleA(c"ntdll.dll".as_ptr().cast());
        GetProcAddress(module, c"wine_get_version".as_ptr().cast()).is_some()
    })
}

/// Interrupts the running threads of this process with a full fence; the others have passed one.
pub(crate) fn fence_every_thread() -> bool {
    keeping_last_error(|| {
        // SAFETY: the call has no preconditions.
        unsafe { FlushProcessWriteBuffers() };
        !is_wine()
    })
}

/// Privileges belong to the process here.
pub(crate) fn follow_main_thread() -> bool {
    false
}

/// This would need the unwinder of each architecture.
pub(crate) fn is_tracing_or_inside(_: &[*const ()]) -> bool {
    false
}

/// Windows singles out no thread.
pub(crate) fn is_main_thread() -> bool {
    false
}

/// Keeps a DLL that holds this crate from being unloaded: the exit hooks of its threads and the
/// background thread would outlive their code.
fn pin_this_module() {
    let flags = GET_MODULE_HANDLE_EX_FLAG_PIN | GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS;
    // SAFETY: with these flags, the name is any address in the module.
    unsafe { GetModuleHandleExW(flags, pin_this_module as *const u16, &mut ptr::null_mut()) };
}

/// An index of thread- or fiber-local storage plus one.
struct Index(OnceNonZeroUsize);

impl Index {
    /// `allocate` returns all ones on failure, and `free` gets what lost a race.
    fn get(&self, allocate: impl FnOnce() -> u32, free: impl FnOnce(u32)) -> Option<u32> {
        let mut own = None;
        let stored = self.0.get_or_try_init(|| {
            let index = *own.insert(allocate());
            NonZeroUsize::new(index.wrapping_add(1) as usize).ok_or(())
        });
        let index = stored.ok()?.get() as u32 - 1;
        if let Some(loser) = own.filter(|&own| own != index) {
            free(loser);
        }
        Some(index)
    }
}

/// Its destructor is the hook. Its value is the id of the thread that armed it.
static FIBER_SLOT: Index = Index(OnceNonZeroUsize::new());

/// Holds the hook's function once the thread has armed it. This outlasts `thread_local!`, which on
/// the GNU targets starts afresh in the middle of a thread's exit.
static THREAD_SLOT: Index = Index(OnceNonZeroUsize::new());

/// A function that runs when a thread that armed it exits. There is one in the crate.
pub(crate) struct ThreadExitHook(extern "C" fn(*mut c_void));

impl ThreadExitHook {
    pub(crate) const fn new(run: extern "C" fn(*mut c_void)) -> Self {
        Self(run)
    }

    /// Arms the hook for this thread; false if the system is out of slots, or it has already run.
    pub(crate) fn arm(&self) -> bool {
        // SAFETY: an index that lost its race was never used, and the others are never freed.
        let arm = || unsafe {
            let new_fiber_slot = || {
                pin_this_module();
                // Now, so that the background thread never has to ask the loader.
                is_wine();
                FlsAlloc(Some(fiber_ends))
            };
            let fiber_slot = FIBER_SLOT.get(new_fiber_slot, |index| _ = FlsFree(index))?;
            let thread_slot = thread_slot()?;
            let id = ptr::without_provenance(GetCurrentThreadId() as usize);
            let is_armed = TlsGetValue(thread_slot) != SPENT
                && TlsSetValue(thread_slot, self.0 as *const c_void) != 0
                && FlsSetValue(fiber_slot, id) != 0;
            is_armed.then_some(())
        };
        keeping_last_error(arm).is_some()
    }
}

/// In [`THREAD_SLOT`] once the hook has run.
const SPENT: *mut c_void = ptr::dangling_mut();

fn thread_slot() -> Option<u32> {
    // SAFETY: an index that lost its race was never used.
    unsafe { THREAD_SLOT.get(|| TlsAlloc(), |index| _ = TlsFree(index)) }
}

/// Any thread may delete a fiber, and a thread that was killed at exit may have held a lock.
extern "system" fn fiber_ends(armed_by: *const c_void) {
    // SAFETY: the slot of a thread that armed the hook holds its function, or `SPENT`.
    unsafe {
        if armed_by.addr() == GetCurrentThreadId() as usize
            && RtlDllShutdownInProgress() == 0
            && let Some(slot) = thread_slot()
            && let run = TlsGetValue(slot)
            && !run.is_null()
            && run != SPENT
        {
            TlsSetValue(slot, SPENT);
            core::mem::transmute::<*mut c_void, extern "C" fn(*mut c_void)>(run)(ptr::null_mut());
        }
    }
}

/// Under the loader's lock, a new thread merely waits to begin.
pub(crate) fn can_take_a_thread(_may_be_dropping_root: bool) -> bool {
    true
}

/// The id of the thread that may begin, then [`RUNNING`], and zero once it has no more to do.
///
/// A thread needs the loader's lock to begin and to end, so `DllMain` can wait for neither.
static STAGE: AtomicU32 = AtomicU32::new(0);

/// Ids are multiples of four.
const RUNNING: u32 = 1;

/// A thread of the allocator's own. There is one at a time.
pub(crate) struct Thread(HANDLE);

// SAFETY: any thread may use a handle.
unsafe impl Send for Thread {}

impl Thread {
    /// Starts `run` without using the global allocator. The thread has no name here.
    pub(crate) fn spawn(_: &CStr, run: fn()) -> io::Result<Self> {
        extern "system" fn enter(run: *mut c_void) -> u32 {
            // SAFETY: the first call has no preconditions, and `spawn` passes a `fn()`.
            unsafe {
                let id = GetCurrentThreadId();
                if STAGE.compare_exchange(id, RUNNING, AcqRel, Acquire).is_ok() {
                    core::mem::transmute::<*mut c_void, fn()>(run)();
                    STAGE.store(0, Release);
                }
            }
            0
        }
        let flags = STACK_SIZE_PARAM_IS_A_RESERVATION | CREATE_SUSPENDED;
        // SAFETY: `enter` gets what it expects, and the handle is open.
        keeping_last_error(|| unsafe {
            pin_this_module();
            let (enter, mut id) = (Some(enter as _), 0);
            let thread = CreateThread(ptr::null(), STACK_SIZE, enter, run as _, flags, &mut id);
            if thread.is_null() {
                return Err(io::Error::last_os_error());
            }
            STAGE.store(id, Release);
            ResumeThread(thread);
            Ok(Self(thread))
        })
    }

    /// Waits until the thread has no more to do, or was killed at exit. The module is pinned, so its
    /// last steps are safe whenever they come.
    pub(crate) fn join(self) {
        let cancel = |stage| (stage != RUNNING).then_some(0);
        // SAFETY: the handle is open, and closed once.
        keeping_last_error(|| unsafe {
            while STAGE.fetch_update(AcqRel, Acquire, cancel).is_err()
                && WaitForSingleObject(self.0, 1) == WAIT_TIMEOUT
            {}
            CloseHandle(self.0)
        });
    }
}
