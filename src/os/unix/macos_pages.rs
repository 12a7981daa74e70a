//! What macOS can do with mapped pages.

use super::memory::map_with;
use core::ops::Range;
use core::ptr::NonNull;

/// Addresses that the kernel, which has just picked `pick`, will not reach soon. It works upward.
pub(super) fn quiet_addresses(pick: usize) -> Range<usize> {
    const TIB: usize = 1 << 40;
    pick + TIB..pick + 2 * TIB
}

/// No advice both zeroes pages and frees them at once, so this maps fresh ones over them.
///
/// # Safety
/// The range is mapped, and the caller may overwrite it.
pub(super) unsafe fn discard(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { map_with(libc::MAP_FIXED, start.as_ptr(), len).is_some() }
}
