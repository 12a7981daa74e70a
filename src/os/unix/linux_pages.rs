//! What Linux can do with mapped pages.

use super::{keeping_errno, read_file};
use core::ffi::c_int;
use core::ops::Range;
use core::ptr::NonNull;

/// Addresses that the kernel, which has just picked `pick`, will not reach soon. It works downward.
pub(super) fn quiet_addresses(pick: usize) -> Range<usize> {
    pick - pick / 32..pick - pick / 64
}

/// # Safety
/// If the advice changes contents, the caller may overwrite the range.
unsafe fn advise(start: NonNull<u8>, len: usize, advice: c_int) -> bool {
    // SAFETY: the caller's promise.
    keeping_errno(|| unsafe { libc::madvise(start.as_ptr().cast(), len, advice) == 0 })
}

/// # Safety
/// The range is mapped, and the caller may overwrite it.
pub(super) unsafe fn discard(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { advise(start, len, libc::MADV_DONTNEED) }
}

pub(super) fn advise_huge(start: NonNull<u8>, len: usize, huge: bool) {
    let advice = if huge {
        libc::MADV_HUGEPAGE
    } else {
        libc::MADV_NOHUGEPAGE
    };
    // SAFETY: this advice changes no contents. If it is refused, only speed or size suffers.
    unsafe { advise(start, len, advice) };
}

pub(super) fn collapse(start: NonNull<u8>, len: usize) {
    const MADV_COLLAPSE: c_int = 25;
    // Unlike the other advice, this would override an administrator's choice.
    let mut setting = [0; 64];
    let setting = read_file(c"/sys/kernel/mm/transparent_hugepage/enabled", &mut setting);
    if setting.is_some_and(|setting| !setting.trim_ascii().ends_with(b"[never]")) {
        // SAFETY: this advice changes no contents. Kernels before 6.1 refuse it.
        unsafe { advise(start, len, MADV_COLLAPSE) };
    }
}

/// Looks at the first 4 MiB at most.
pub(super) fn is_mostly_resident(start: NonNull<u8>, len: usize, page_size: usize) -> bool {
    let mut flags = [0; 1024];
    let flags = &mut flags[..(len / page_size).clamp(1, 1024)];
    let first = start
        .as_ptr()
        .map_addr(|address| address & !(page_size - 1));
    // SAFETY: there is a flag for each page. If the call fails, they stay zero.
    keeping_errno(|| unsafe {
        libc::mincore(first.cast(), flags.len() * page_size, flags.as_mut_ptr())
    });
    2 * flags.iter().filter(|&&flag| flag & 1 == 1).count() >= flags.len()
}
