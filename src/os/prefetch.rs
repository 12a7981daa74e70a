//! Fetching a cache line that is about to be written.
//!
//! Stable Rust has no prefetch for writing, hence the assembly. Only x86-64 has been measured, so
//! other targets go without.

/// Hints that `place` will be written. Any address is allowed.
#[inline(always)]
pub(crate) fn prefetch<T>(place: *const T) {
    let line = place.addr();
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    unsafe {
        core::arch::asm!("prefetchw [{}]", in(reg) line, options(nomem, nostack, preserves_flags));
    }
    let _ = line;
}

/// The same for a few lines past `place`, in a ring of small records. Submitting a task ends in an
/// atomic operation that waits for its stores, so it would otherwise pay for every miss.
#[cfg(feature = "tasks")]
#[inline(always)]
pub(crate) fn prefetch_past<T>(place: *const T) {
    prefetch(place.wrapping_byte_add(256));
}
