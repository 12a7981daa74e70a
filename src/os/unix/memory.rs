//! Virtual memory.

use super::read_file;
use crate::os::{Kernel, MAP_GRANULE, Memory};
use core::ffi::c_int;
use core::ptr::{self, NonNull};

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
        let probe = self.map(MAP_GRANULE)?;
        // SAFETY: just mapped, and never used.
        unsafe { self.unmap(probe, MAP_GRANULE) };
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
