//! Taking cache lines back from the workers ahead of need.
//!
//! Workers were the last to touch every slot, edge and job that the orchestrator reuses. Each
//! submission ends in an atomic operation that waits for its stores, so without this it would pay
//! for a transfer between cores.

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
