//! Clearing and copying that leave alone the pages which the program never wrote.
//!
//! Reading such a page does not make it resident on Linux, but writing zeros to it does. So these
//! look at each page first. One that holds data nearly always shows it in its first words.

use core::ptr::NonNull;

const PAGE: usize = 4096;

/// What is compared at a time.
const RUN: usize = 128;

/// Short enough that what was looked at is still in the cache when it is written.
const MAX_WRITE: usize = 64 * PAGE;

/// Makes whatever bits the memory holds count as initialised, and tells whether it could.
///
/// # Safety
/// The caller may overwrite the memory at `start`.
#[inline(always)]
unsafe fn freeze(start: NonNull<u8>) -> bool {
    cfg_select! {
        all(not(miri), any(
            target_arch = "x86",
            target_arch = "x86_64",
            target_arch = "arm",
            target_arch = "aarch64",
            target_arch = "riscv64",
            target_arch = "loongarch64",
        )) => {
            // SAFETY: it does nothing, which is the same as writing back the bits that are there.
            unsafe { core::arch::asm!("/* {} */", in(reg) start.as_ptr(), options(nostack, preserves_flags)) };
            true
        }
        _ => {
            let _ = start;
            false
        }
    }
}

/// Whether `len` bytes are all zeros. Where that cannot be told, they are not.
///
/// # Safety
/// The caller may overwrite them.
#[inline]
unsafe fn is_blank(start: NonNull<u8>, len: usize) -> bool {
    let is_zero = |bytes: &[u8]| bytes.iter().fold(0, |all, byte| all | byte) == 0;
    // SAFETY: the caller's promise, and the bytes are read only once they are initialised.
    unsafe {
        freeze(start) && {
            let bytes = core::slice::from_raw_parts(start.as_ptr(), len);
            let (runs, rest) = bytes.as_chunks::<RUN>();
            runs.iter().all(|run| is_zero(run)) && is_zero(rest)
        }
    }
}

/// Cuts a range at page boundaries, and calls `each` with the offset and the length of every piece,
/// and whether it is blank. Pieces that are not blank are joined, for fewer and longer writes.
///
/// # Safety
/// The caller may overwrite the range.
#[inline(always)]
unsafe fn for_each_piece(start: NonNull<u8>, len: usize, each: impl Fn(usize, usize, bool)) {
    let (mut done, mut offset) = (0, 0);
    while offset < len {
        let piece = (PAGE - (start.addr().get() + offset) % PAGE).min(len - offset);
        // SAFETY: the piece lies in the range.
        let is_blank = unsafe { is_blank(start.add(offset), piece) };
        if offset > done && (is_blank || offset - done >= MAX_WRITE) {
            each(done, offset - done, false);
            done = offset;
        }
        if is_blank {
            each(offset, piece, true);
            done += piece;
        }
        offset += piece;
    }
    each(done, len - done, false);
}

/// Zeroes `len` bytes.
///
/// # Safety
/// The caller may overwrite them.
#[inline]
pub(crate) unsafe fn clear(start: NonNull<u8>, len: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        match len {
            ..=PAGE => start.write_bytes(0, len),
            _ => clear_pages(start, len),
        }
    }
}

/// # Safety
/// As for [`clear`].
#[inline(never)]
unsafe fn clear_pages(start: NonNull<u8>, len: usize) {
    // SAFETY: the caller's promise, and each piece lies in the range.
    unsafe {
        for_each_piece(start, len, |offset, len, is_blank| {
            if !is_blank {
                start.add(offset).write_bytes(0, len);
            }
        });
    }
}

/// Copies `len` bytes to a place that `is_clean` if it is known to hold zeros.
///
/// # Safety
/// The caller may overwrite both ranges, and they do not overlap.
#[inline]
pub(crate) unsafe fn copy(from: NonNull<u8>, to: NonNull<u8>, len: usize, is_clean: bool) {
    // SAFETY: the caller's promise.
    unsafe {
        match len {
            ..=PAGE => to.copy_from_nonoverlapping(from, len),
            _ => copy_pages(from, to, len, is_clean),
        }
    }
}

/// # Safety
/// As for [`copy`].
#[inline(never)]
unsafe fn copy_pages(from: NonNull<u8>, to: NonNull<u8>, len: usize, is_clean: bool) {
    // SAFETY: the caller's promise, and each piece lies in both ranges.
    unsafe {
        for_each_piece(from, len, |offset, len, is_blank| match is_blank {
            false => (to.add(offset)).copy_from_nonoverlapping(from.add(offset), len),
            true if !is_clean => clear_pages(to.add(offset), len),
            _ => {}
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Mostly zeros, so that some pages are blank, and others all but one byte.
    fn speckled(rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut bytes = vec![0; 80 * PAGE];
        for _ in 0..rng.usize(..400) {
            bytes[rng.usize(..80 * PAGE)] = rng.u8(1..);
        }
        bytes
    }

    #[test]
    fn clearing_and_copying_do_what_the_plain_ones_do() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..200 {
            let (mut source, mut target) = (speckled(&mut rng), speckled(&mut rng));
            let len = rng.usize(..if round % 2 == 0 { 3 * PAGE } else { 78 * PAGE });
            let [from, to] = [(); 2]
                .map(|()| rng.usize(..2 * PAGE))
                .map(|at| at..at + len);
            let (mut expected, is_clean) = (target.clone(), rng.bool());
            if is_clean {
                expected[to.clone()].fill(0);
                // SAFETY: it is a slice of that length.
                unsafe { clear(NonNull::from(&mut target[to.clone()]).cast(), len) };
                assert!(target == expected);
            }
            expected[to.clone()].copy_from_slice(&source[from.clone()]);
            let [from, to] = [&mut source[from], &mut target[to]].map(|s| NonNull::from(s).cast());
            // SAFETY: they are two slices of that length.
            unsafe { copy(from, to, len, is_clean) };
            assert!(target == expected);
        }
    }
}
