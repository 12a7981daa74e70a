//! Virtual memory. A mapping is the committed start of one reservation.
//!
//! Large pages need a privilege and cannot be given back in parts, so there are none.

use super::keeping_last_error;
use crate::os::{Kernel, Memory, fatal};
use core::ptr::{self, NonNull};
use core::time::Duration;
use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEM_DECOMMIT, MEM_RELEASE, MEM_RESERVE, MEMORY_BASIC_INFORMATION, PAGE_READWRITE,
    VirtualAlloc, VirtualFree, VirtualQuery,
};

/// The address space that an extensible mapping reserves to grow into, beyond its own length again.
const HEADROOM: usize = if usize::BITS < 64 { 16 << 20 } else { 1 << 30 };

/// How many milliseconds to wait for commit charge that another process took from under a discard.
const RECOMMIT_TRIES: u32 = 2000;

/// # Safety
/// `at` is null, or the range lies in a reservation of the caller's.
unsafe fn allocate(at: *mut u8, len: usize, kind: u32) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise.
    let start =
        keeping_last_error(|| unsafe { VirtualAlloc(at.cast(), len, kind, PAGE_READWRITE) });
    NonNull::new(start.cast())
}

/// # Safety
/// The caller gives up the contents of the range, or with `MEM_RELEASE` the whole reservation.
unsafe fn free(start: NonNull<u8>, len: usize, kind: u32) -> bool {
    // SAFETY: the caller's promise.
    keeping_last_error(|| unsafe { VirtualFree(start.as_ptr().cast(), len, kind) != 0 })
}

/// Describes the run of like pages from `address` on; all zeros on failure.
fn query(address: *mut u8) -> MEMORY_BASIC_INFORMATION {
    let mut run = MEMORY_BASIC_INFORMATION::default();
    let len = size_of_val(&run);
    // SAFETY: any address may be asked about, and `run` is writable.
    keeping_last_error(|| unsafe { VirtualQuery(address.cast(), &mut run, len) });
    run
}

// SAFETY: pages are zero when they are committed, for the first time or again.
unsafe impl Memory for Kernel {
    /// The same on every processor that Windows runs on.
    fn page_size(&self) -> usize {
        4096
    }

    fn map(&self, len: usize) -> Option<NonNull<u8>> {
        // SAFETY: the system picks the address.
        unsafe { allocate(ptr::null_mut(), len, MEM_RESERVE | MEM_COMMIT) }
    }

    fn map_extensible(&self, len: usize, _lane: usize) -> Option<NonNull<u8>> {
        let room = HEADROOM.saturating_add(if usize::BITS < 64 { 0 } else { len });
        // SAFETY: the system picks the address, and the rest concerns that reservation.
        unsafe {
            let Some(start) = allocate(ptr::null_mut(), len.saturating_add(room), MEM_RESERVE)
            else {
                return self.map(len);
            };
            allocate(start.as_ptr(), len, MEM_COMMIT).or_else(|| {
                free(start, 0, MEM_RELEASE);
                None
            })
        }
    }

    fn extend(&self, end: NonNull<u8>, len: usize) -> bool {
        let (last, next) = (query(end.as_ptr().wrapping_sub(1)), query(end.as_ptr()));
        next.State == MEM_RESERVE
            && next.AllocationBase == last.AllocationBase
            && next.RegionSize >= len
            // SAFETY: the range is the unused rest of the mapping's reservation.
            && unsafe { allocate(end.as_ptr(), len, MEM_COMMIT) }.is_some()
    }

    unsafe fn unmap(&self, start: NonNull<u8>, len: usize) -> bool {
        let is_whole = query(start.as_ptr()).AllocationBase == start.as_ptr().cast();
        // SAFETY: the caller gives up the range, which is all of the mapping if it is its start.
        unsafe {
            match is_whole {
                true => free(start, 0, MEM_RELEASE),
                false => free(start, len, MEM_DECOMMIT),
            }
        }
    }

    /// `MEM_RESET` would neither zero the pages nor take them out of the working set.
    unsafe fn discard(&self, start: NonNull<u8>, len: usize) -> bool {
        // SAFETY: the caller may overwrite the range, and does not use it meanwhile.
        let discarded = unsafe { free(start, len, MEM_DECOMMIT) };
        for _ in 0..RECOMMIT_TRIES {
            // SAFETY: as above. Committing what is committed changes nothing.
            if unsafe { allocate(start.as_ptr(), len, MEM_COMMIT) }.is_some() {
                return discarded;
            }
            keeping_last_error(|| std::thread::sleep(Duration::from_millis(1)));
        }
        fatal("the system is out of commit charge")
    }

    /// A reservation can only be released whole.
    fn can_split_mappings(&self) -> bool {
        false
    }
}
