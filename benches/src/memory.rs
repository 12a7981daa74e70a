//! Warming the machine's free memory.

use std::hint::black_box;

/// Touches and frees this many bytes, so that the next process gets pages that the host has backed.
///
/// A virtual machine may hand free memory to its host within seconds. Whoever runs next then pays
/// for the host's page faults, which can triple the time of a short run.
pub fn warm(bytes: usize) {
    let mut block = Vec::<u8>::with_capacity(bytes);
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let skipped = block.as_ptr().align_offset(HUGE_PAGE).min(bytes);
        let rest = &mut block.spare_capacity_mut()[skipped..];
        // SAFETY: this advice changes no contents. The kernel hands over whole huge pages only.
        unsafe { libc::madvise(rest.as_mut_ptr().cast(), rest.len(), libc::MADV_HUGEPAGE) };
    }
    for page in block.spare_capacity_mut().chunks_mut(4096) {
        page[0].write(1);
    }
    black_box(block);
}
