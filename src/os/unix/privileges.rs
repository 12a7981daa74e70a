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

fn own_capabilities() -> Option<[Sets; 2]> {
    capabilities(0).filter(|sets| sets.iter().any(|half| half.permitted != 0))
}

/// Whether this thread is part-way through dropping root: it has asked to keep its capabilities, and
/// has yet to change its user, or to pick those that it needs. A thread started now would miss that.
pub(super) fn is_dropping_root() -> bool {
    const KEEPS: c_int = libc::PR_GET_KEEPCAPS;
    own_capabilities().is_some_and(|sets| {
        // SAFETY: these calls take plain values.
        keeping_errno(|| unsafe {
            libc::syscall(libc::SYS_prctl, KEEPS, 0usize, 0usize, 0usize, 0usize) == 1
                && (libc::geteuid() == 0 || sets.iter().all(|half| half.effective == 0))
        })
    })
}

/// Gives up the capabilities that the main thread has lost for good, and tells whether any are left.
pub(crate) fn follow_main_thread() -> bool {
    let Some((own, main)) = own_capabilities().zip(capabilities(std::process::id())) else {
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
