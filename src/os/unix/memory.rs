//! Virtual memory.

use super::{keeping_errno, pages};
use crate::os::{HUGE_PAGE, Kernel, MAP_GRANULE, Memory};
use core::ffi::c_int;
#[cfg(target_os = "linux")]
use core::ops::Range;
use core::ptr::{self, NonNull};
use once_cell::race::OnceNonZeroUsize;

const MAY_BE_ABSURD: usize = 256 << 20;

/// Maps private, zeroed memory.
///
/// # Safety
/// If `flags` has `MAP_FIXED`, the caller may overwrite the range.
pub(super) unsafe fn map_with(flags: c_int, at: *mut u8, len: usize) -> Option<NonNull<u8>> {
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANON;
    // SAFETY: the caller's promise.
    let start = keeping_errno(|| unsafe { libc::mmap(at.cast(), len, protection, flags, -1, 0) });
    NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED)
}

/// Maps at `hint` if that is vacant, and elsewhere if not.
fn map_near(hint: usize, len: usize) -> Option<NonNull<u8>> {
    // SAFETY: without `MAP_FIXED`, no existing mapping is affected, and the trial is never used.
    unsafe {
        // The kernel refuses an absurd request only if it is to account for it.
        if len >= MAY_BE_ABSURD {
            Kernel.unmap(map_with(0, ptr::null_mut(), len)?, len);
        }
        // The heap is one mapping, and `fork` fails if one that is accounted for exceeds memory.
        map_with(libc::MAP_NORESERVE, ptr::without_provenance_mut(hint), len)
    }
}

// SAFETY: private anonymous mappings are zeroed and ours alone, and read as zeros again after
// either system's `discard`.
unsafe impl Memory for Kernel {
    fn page_size(&self) -> usize {
        // SAFETY: `sysconf` has no preconditions.
        unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
    }

    fn map(&self, len: usize) -> Option<NonNull<u8>> {
        map_near(0, len)
    }

    fn map_extensible(&self, len: usize, lane: usize) -> Option<NonNull<u8>> {
        // What the kernel picks is soon hemmed in by its other picks. Go far from there, by a
        // distance that differs between copies of this crate in one process.
        static FIRST_PICK: OnceNonZeroUsize = OnceNonZeroUsize::new();
        let pick = FIRST_PICK.get_or_try_init(|| {
            let probe = self.map(MAP_GRANULE).ok_or(())?;
            // SAFETY: just mapped, and never used.
            unsafe { self.unmap(probe, MAP_GRANULE) };
            Ok::<_, ()>(probe.addr())
        });
        let quiet = pages::quiet_addresses(pick.ok()?.get());
        let copy = (&raw const FIRST_PICK).addr() >> 12;
        let scatter = copy.wrapping_mul(0x9E37_79B1) % (quiet.len() / 2).max(1);
        let start = quiet.start + scatter + lane * (quiet.len() / 8);
        map_near(start & !(HUGE_PAGE - 1), len)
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
        keeping_errno(|| unsafe { libc::munmap(start.as_ptr().cast(), len) == 0 })
    }

    unsafe fn discard(&self, start: NonNull<u8>, len: usize) -> bool {
        // SAFETY: the caller may overwrite the range.
        unsafe { pages::discard(start, len) }
    }

    #[cfg(target_os = "linux")]
    fn has_huge_pages(&self) -> bool {
        pages::has_huge_pages(self.page_size())
    }

    #[cfg(target_os = "linux")]
    fn advise_huge(&self, addresses: Range<usize>, huge: bool) {
        pages::advise_huge(addresses, huge);
    }

    #[cfg(target_os = "linux")]
    fn collapse(&self, addresses: Range<usize>) {
        pages::collapse(addresses);
    }

    #[cfg(target_os = "linux")]
    fn populate(&self, addresses: Range<usize>) {
        pages::populate(addresses);
    }

    #[cfg(target_os = "linux")]
    fn split_huge(&self, frame: Range<usize>) {
        pages::split_huge(frame.start, self.page_size());
    }

    #[cfg(target_os = "linux")]
    fn census(&self) -> Option<impl Fn(Range<usize>) -> usize> {
        let (tables, page_size) = (pages::PageTables::open()?, self.page_size());
        Some(move |addresses| tables.written_bytes(addresses, page_size))
    }

    #[cfg(target_os = "linux")]
    unsafe fn can_move(&self, start: NonNull<u8>, len: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { pages::can_move(start, len, self.page_size()) }
    }

    #[cfg(target_os = "linux")]
    unsafe fn move_pages(&self, from: NonNull<[u8]>, to: NonNull<[u8]>) -> bool {
        // SAFETY: the caller's promise.
        unsafe { pages::move_pages(from, to) }
    }
}
