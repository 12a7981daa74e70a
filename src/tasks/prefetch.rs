//! Fetching the next cache lines of a ring ahead of need.
//!
//! Each submission ends in an atomic operation that waits for its stores, so it would pay for every
//! miss. The worst are slots, edges and jobs, which a worker's core was the last to touch.

/// How far ahead in a ring to ask, in bytes.
const AHEAD: usize = 256;

/// Hints that the memory a little past `place` will be written. Any address is allowed.
#[inline(always)]
pub(super) fn prefetch_past<T>(place: *const T) {
    let line = place.wrapping_byte_add(AHEAD).addr();
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) line, options(nomem, nostack, preserves_flags));
    }
    let _ = line;
}
