//! What the heap asks of virtual memory.

use core::ops::Range;
use core::ptr::NonNull;

/// Every mapping's length is a multiple of this, and no supported kernel has larger pages.
pub(crate) const MAP_GRANULE: usize = 64 * 1024;

/// The unit in which the heap asks for huge pages. Larger ones would waste too much, and go unused.
pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// Virtual memory. The heap is generic over this so that tests can fake it. The methods that have a
/// default are those that a system may lack.
///
/// # Safety
/// Memory from [`map`](Self::map) and [`extend`](Self::extend) must be zeroed, writable, aligned to
/// [`page_size`](Self::page_size) and used by nothing else. A range must read as zeros once
/// [`discard`](Self::discard) has reported success. The methods that take bare addresses must change
/// no contents, whatever is or is not mapped there.
pub(crate) unsafe trait Memory {
    /// The kernel's page size: a power of two from 4 KiB to [`MAP_GRANULE`].
    fn page_size(&self) -> usize;

    /// Maps `len` bytes anywhere.
    fn map(&self, len: usize) -> Option<NonNull<u8>>;

    /// Like [`map`](Self::map), but where [`extend`](Self::extend) is likely to succeed. Each `lane`,
    /// from 0 to 3, starts at an address of its own whenever that is vacant.
    fn map_extensible(&self, len: usize, lane: usize) -> Option<NonNull<u8>>;

    /// Grows the mapping that ends at `end` by `len` bytes, in place.
    fn extend(&self, end: NonNull<u8>, len: usize) -> bool;

    /// Gives back a whole mapping or its end, or any part if mappings can be split.
    ///
    /// # Safety
    /// The range is mapped, and is not used again if this succeeds.
    unsafe fn unmap(&self, start: NonNull<u8>, len: usize) -> bool;

    fn can_split_mappings(&self) -> bool {
        true
    }

    /// Takes whole pages out of the resident set now. On failure their contents are unspecified.
    ///
    /// # Safety
    /// The range is mapped, and the caller may overwrite it.
    unsafe fn discard(&self, start: NonNull<u8>, len: usize) -> bool;

    /// Whether there are huge pages of at most [`HUGE_PAGE`], and the administrator allows them.
    fn has_huge_pages(&self) -> bool {
        false
    }

    /// Asks that a range get huge pages when it is touched, or none. Those that it has, it keeps.
    fn advise_huge(&self, _addresses: Range<usize>, _huge: bool) {}

    /// Moves a range that was advised to huge pages now.
    fn collapse(&self, _addresses: Range<usize>) {}

    /// Faults a range in, as a write to each page would.
    fn populate(&self, _addresses: Range<usize>) {}

    /// Splits the huge page of a frame, so that the system may drop the parts that hold only zeros.
    fn split_huge(&self, _frame: Range<usize>) {}

    /// A function that counts the bytes of a range that lie on resident pages of this process alone.
    /// A page that was only read does not count. It may hold a file open, so it must not be kept.
    fn census(&self) -> Option<impl Fn(Range<usize>) -> usize> {
        None::<fn(Range<usize>) -> usize>
    }

    /// Whether [`move_pages`](Self::move_pages) can be expected to take these whole pages.
    ///
    /// # Safety
    /// The range is mapped, and the caller's.
    unsafe fn can_move(&self, _start: NonNull<u8>, _len: usize) -> bool {
        false
    }

    /// Puts the pages of `from` at the start of `to`, whose rest then reads as zeros, and unmaps
    /// `from`. On failure `from` is as it was, but `to` may be mapped or not.
    ///
    /// # Safety
    /// Both are whole pages, mapped and the caller's, and `to` is the longer. The caller gives up
    /// `from` on success, and on failure neither uses nor unmaps `to`.
    unsafe fn move_pages(&self, _from: NonNull<[u8]>, _to: NonNull<[u8]>) -> bool {
        false
    }
}
