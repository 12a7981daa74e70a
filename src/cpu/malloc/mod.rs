//! C's allocation functions, on the same heap as [`BanditAlloc`](crate::BanditAlloc).
//!
//! These are ordinary functions, for C libraries that take their allocator as a set of callbacks.
//! To take over `malloc` itself, see [`replace_malloc!`](crate::replace_malloc).
//!
//! They behave as glibc's do. Every block is aligned to at least 16 bytes. Failure gives null and
//! sets `errno`, and nothing else changes it.
//!
//! ```
//! use banditalloc::malloc::{free, malloc, malloc_usable_size};
//!
//! let block = malloc(100);
//! assert!(!block.is_null());
//! // SAFETY: the block is live until it is freed.
//! unsafe {
//!     assert!(malloc_usable_size(block) >= 100);
//!     free(block);
//! }
//! ```

#[cfg_attr(not(native), path = "fallback.rs")]
#[cfg_attr(all(native, feature = "checked"), path = "checked.rs")]
mod blocks;
#[doc(hidden)]
pub mod replace;

use crate::os;
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};

/// That of C's `max_align_t`.
const MIN_ALIGN: usize = 16;

// The same on every native platform.
const ENOMEM: c_int = 12;
const EINVAL: c_int = 22;

#[cold]
fn fail(code: c_int) -> *mut c_void {
    os::set_errno(code);
    ptr::null_mut()
}

#[inline(always)]
fn or_out_of_memory(block: Option<NonNull<u8>>) -> *mut c_void {
    block.map_or_else(|| fail(ENOMEM), |block| block.as_ptr().cast())
}

/// Allocates `size` bytes. A size of zero gets a block of its own too.
#[inline]
pub extern "C" fn malloc(size: usize) -> *mut c_void {
    or_out_of_memory(blocks::allocate(size, MIN_ALIGN, false))
}

/// Allocates `count` times `size` bytes of zeros.
#[inline]
pub extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    let size = count.saturating_mul(size);
    or_out_of_memory(blocks::allocate(size, MIN_ALIGN, true))
}

/// Allocates `size` bytes at a multiple of `align`, which must be a power of two.
#[inline]
pub extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    match align.is_power_of_two() {
        true => or_out_of_memory(blocks::allocate(size, align.max(MIN_ALIGN), false)),
        false => fail(EINVAL),
    }
}

/// Resizes a block and keeps its contents. On failure the block stays as it was.
///
/// With null this allocates. With a size of zero it frees the block, and returns null.
///
/// # Safety
/// As for [`free`], unless this fails.
#[inline]
pub unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the caller's promise.
    unsafe {
        match NonNull::new(block.cast()) {
            None => malloc(size),
            Some(_) if size == 0 => {
                free(block);
                ptr::null_mut()
            }
            Some(block) => or_out_of_memory(blocks::resize(block, size)),
        }
    }
}

/// Frees a block. A pointer from outside the heap ends the process, with a message.
///
/// # Safety
/// `block` is null or a live block from this module, and the caller gives it up.
#[inline]
pub unsafe extern "C" fn free(block: *mut c_void) {
    if let Some(block) = NonNull::new(block.cast()) {
        // SAFETY: the caller's promise.
        unsafe { blocks::free(block) }
    }
}

/// How many bytes of a block may be used: at least what was asked for, and zero for null.
///
/// # Safety
/// `block` is null or a live block from this module.
#[inline]
pub unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    // SAFETY: the caller's promise.
    NonNull::new(block.cast()).map_or(0, |block| unsafe { blocks::usable_size(block) })
}
