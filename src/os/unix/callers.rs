//! What is on this thread's stack, by the unwinder that the standard library links.

use core::ffi::{c_int, c_void};

type Visit = extern "C" fn(frame: *mut c_void, search: *mut c_void) -> c_int;

unsafe extern "C" {
    fn _Unwind_Backtrace(visit: Visit, search: *mut c_void) -> c_int;
    fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
}

/// Reading debug information goes about a third as deep in a debug build.
const MOST_FRAMES: usize = 128;

struct Search<'a> {
    functions: &'a [*const ()],
    frames: usize,
    is_found: bool,
}

/// Whether one of `functions` is among the callers, or another walk of the stack is.
///
/// The unwinder may call `malloc` under a lock of its own, so `malloc` must not call this.
pub(crate) fn is_tracing_or_inside(functions: &[*const ()]) -> bool {
    extern "C" fn visit(frame: *mut c_void, search: *mut c_void) -> c_int {
        const GO_ON: c_int = 0;
        const STOP: c_int = 5;
        // SAFETY: the unwinder passes a frame, and what it was given below.
        let (start, search) =
            unsafe { (_Unwind_GetRegionStart(frame), &mut *search.cast::<Search>()) };
        // Some unwinders begin with a frame of their own.
        search.is_found = search.frames > 0 && start == (_Unwind_Backtrace as *const ()).addr()
            || (search.functions.iter()).any(|function| function.addr() == start);
        search.frames += 1;
        match search.is_found || search.frames == MOST_FRAMES {
            true => STOP,
            false => GO_ON,
        }
    }
    let mut search = Search {
        functions,
        frames: 0,
        is_found: false,
    };
    // SAFETY: `visit` gets what it expects.
    super::keeping_errno(|| unsafe { _Unwind_Backtrace(visit, (&raw mut search).cast()) });
    search.is_found
}
