//! Linux keeps capabilities for each thread, while the C library repeats `setuid` and its kin in every
//! thread, and ends the process if their outcomes differ.

use super::keeping_errno;
use core::ffi::{c_int, c_long};

/// One half of a thread's capabilities, as the kernel lays it out.
#[repr(C)]
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Sets {
    effective: u32,
    permitted: u32,
    inheritable: u32,
}

/// Makes `capget` or `capset` for a thread; zero is this one.
fn exchange(call: c_long, thread: u32, sets: &mut [Sets; 2]) -> Option<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let mut header = [VERSION_3, thread];
    // SAFETY: this version reads or writes the header and two halves.
    let status =
        keeping_errno(|| unsafe { libc::syscall(call, &raw mut header, sets.as_mut_ptr()) });
    (status == 0).then_some(())
}

fn capabilities(thread: u32) -> Option<[Sets; 2]> {
    let mut sets = Default::default();
    exchange(libc::SYS_capget, thread, &mut sets).map(|()| sets)
}

/// Whether this thread is part-way through dropping root: it may still change its user or groups, and
/// either has asked to keep its capabilities past that, or is no longer root. Its next step is likely
/// `capset`, and a thread that missed it would fare differently in the step after.
pub(crate) fn is_dropping_root() -> bool {
    const SETGID_OR_SETUID: u32 = 1 << 6 | 1 << 7;
    /// `SECBIT_NO_SETUID_FIXUP` and `SECBIT_KEEP_CAPS`.
    const KEEPS: c_int = 1 << 2 | 1 << 4;
    let may_change = capabilities(0).is_some_and(|[low, _]| low.permitted & SETGID_OR_SETUID != 0);
    // SAFETY: these calls take plain values.
    let has_begun = || unsafe {
        let ask = libc::PR_GET_SECUREBITS;
        let bits = libc::syscall(libc::SYS_prctl, ask, 0usize, 0usize, 0usize, 0usize);
        bits.max(0) as c_int & KEEPS != 0 || libc::getuid() != 0 && libc::geteuid() != 0
    };
    may_change && keeping_errno(has_begun)
}

/// Gives up the capabilities that the main thread has lost for good, and tells whether any are left.
pub(crate) fn follow_main_thread() -> bool {
    let own = capabilities(0).filter(|sets| sets.iter().any(|half| half.permitted != 0));
    let Some((own, main)) = own.and_then(|own| Some((own, capabilities(std::process::id())?)))
    else {
        return false;
    };
    let mut kept = own;
    for (kept, main) in kept.iter_mut().zip(main) {
        kept.effective &= main.permitted;
        kept.permitted &= main.permitted;
        kept.inheritable &= main.permitted | main.inheritable;
    }
    if kept != own {
        exchange(libc::SYS_capset, 0, &mut kept);
    }
    true
}
