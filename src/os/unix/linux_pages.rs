//! What Linux can do with mapped pages.

use super::{keeping_errno, read_file};
use crate::os::HUGE_PAGE;
use core::ffi::{c_int, c_long};
use core::ops::Range;
use core::ptr::{self, NonNull};

/// Addresses that the kernel, which has just picked `pick`, will not reach soon. It works downward.
pub(super) fn quiet_addresses(pick: usize) -> Range<usize> {
    pick - pick / 32..pick - pick / 64
}

/// # Safety
/// If the advice changes contents, the caller may overwrite the range.
unsafe fn advise(start: *mut u8, len: usize, advice: c_int) -> bool {
    // SAFETY: the caller's promise.
    keeping_errno(|| unsafe { libc::madvise(start.cast(), len, advice) == 0 })
}

/// # Safety
/// The range is mapped, and the caller may overwrite it.
pub(super) unsafe fn discard(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { advise(start.as_ptr(), len, libc::MADV_DONTNEED) }
}

/// A container may hide the settings. Pages of 4 KiB then suggest the usual ones.
pub(super) fn has_huge_pages(page_size: usize) -> bool {
    let buffer = &mut [0; 64];
    let mode = read_file(c"/sys/kernel/mm/transparent_hugepage/enabled", buffer);
    if mode.is_some_and(|mode| mode.trim_ascii().ends_with(b"[never]")) {
        return false;
    }
    read_file(
        c"/sys/kernel/mm/transparent_hugepage/hpage_pmd_size",
        buffer,
    )
    .and_then(|size| str::from_utf8(size).ok()?.trim().parse().ok())
    .map_or(page_size == 4096, |size: usize| size <= HUGE_PAGE)
}

pub(super) fn advise_huge(addresses: Range<usize>, huge: bool) {
    let advice = match huge {
        true => libc::MADV_HUGEPAGE,
        false => libc::MADV_NOHUGEPAGE,
    };
    let start = ptr::without_provenance_mut(addresses.start);
    // SAFETY: this advice changes no contents. If it is refused, only speed or size suffers.
    unsafe { advise(start, addresses.len(), advice) };
}

pub(super) fn collapse(addresses: Range<usize>) {
    const MADV_COLLAPSE: c_int = 25;
    let start = ptr::without_provenance_mut(addresses.start);
    // SAFETY: this advice changes no contents. Kernels before 6.1 refuse it.
    unsafe { advise(start, addresses.len(), MADV_COLLAPSE) };
}

pub(super) fn populate(addresses: Range<usize>) {
    const MADV_POPULATE_WRITE: c_int = 23;
    let start = ptr::without_provenance_mut(addresses.start);
    // SAFETY: this advice changes no contents. Kernels before 5.14 refuse it.
    unsafe { advise(start, addresses.len(), MADV_POPULATE_WRITE) };
}

/// Advice on a part of a huge page splits it. From 6.12 on, Linux then drops its pages of zeros.
pub(super) fn split_huge(start: usize, page_size: usize) {
    const MADV_COLD: c_int = 20;
    // SAFETY: this advice changes no contents.
    unsafe { advise(ptr::without_provenance_mut(start), page_size, MADV_COLD) };
}

/// The file `pagemap`, open. `mincore` would be simpler, but it takes a page that was only read for
/// resident, and systemd's usual filter of system calls kills a process that calls it.
///
/// The calls are raw, since the C library's may be wrapped, and are cancellation points.
pub(super) struct PageTables(c_long);

impl PageTables {
    pub(super) fn open() -> Option<Self> {
        // Unlike `self`, this works once the main thread has exited.
        let path = c"/proc/thread-self/pagemap".as_ptr();
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // SAFETY: the path is terminated.
        let open = || unsafe { libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path, flags) };
        let file = keeping_errno(open);
        (file >= 0).then(|| Self(file))
    }

    /// What cannot be read counts as not written.
    pub(super) fn written_bytes(&self, addresses: Range<usize>, page_size: usize) -> usize {
        const PRESENT_AND_EXCLUSIVE: u64 = 1 << 63 | 1 << 56;
        const BATCH: usize = 128;
        let pages = addresses.start / page_size..addresses.end.div_ceil(page_size);
        let count_batch = |first: usize| {
            let entries = &mut [0u64; BATCH][..BATCH.min(pages.end - first)];
            let (offset, len) = (first * size_of::<u64>(), size_of_val(entries));
            // SAFETY: the entries are writable for that length.
            keeping_errno(|| unsafe {
                if libc::syscall(libc::SYS_lseek, self.0, offset, libc::SEEK_SET) >= 0 {
                    libc::syscall(libc::SYS_read, self.0, entries.as_mut_ptr(), len);
                }
            });
            let is_written = |entry: &&u64| !**entry & PRESENT_AND_EXCLUSIVE == 0;
            entries.iter().filter(is_written).count()
        };
        pages.clone().step_by(BATCH).map(count_batch).sum::<usize>() * page_size
    }
}

impl Drop for PageTables {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        keeping_errno(|| unsafe { libc::syscall(libc::SYS_close, self.0) });
    }
}

/// Asks to grow the range in place. That fails for want of room, unless it fails for a reason that
/// would stop a move too: a sandbox, or a range that is several mappings to the kernel.
///
/// # Safety
/// The range is mapped, and the caller's.
pub(super) unsafe fn can_move(start: NonNull<u8>, len: usize, page_size: usize) -> bool {
    let start = start.as_ptr();
    // SAFETY: without flags this only ever takes vacant addresses, which are given back at once.
    keeping_errno(|| unsafe {
        match libc::mremap(start.cast(), len, len + page_size, 0) {
            libc::MAP_FAILED => *libc::__errno_location() == libc::ENOMEM,
            _ => libc::munmap(start.wrapping_add(len).cast(), page_size) == 0,
        }
    })
}

/// A move that also grows is all or nothing, whereas one of the same length may stop half-way.
///
/// # Safety
/// As for [`Memory::move_pages`](crate::os::Memory::move_pages).
pub(super) unsafe fn move_pages(from: NonNull<[u8]>, to: NonNull<[u8]>) -> bool {
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    let (source, target) = (from.as_ptr().cast(), to.as_ptr().cast::<libc::c_void>());
    // SAFETY: the caller's promise.
    keeping_errno(|| unsafe { libc::mremap(source, from.len(), to.len(), flags, target) == target })
}
