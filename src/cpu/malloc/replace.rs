//! Taking over the C library's `malloc`. What is public here is so only for the macros.

/// Routes the `malloc` of the whole program to this heap: that of C and C++ dependencies, linked
/// statically or not, and the C library's own.
///
/// Use it once, in an executable. It acts on Linux, and expands to nothing elsewhere. It does not
/// set Rust's global allocator.
///
/// ```standalone_crate
/// #[global_allocator]
/// static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
///
/// banditalloc::replace_malloc!();
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! replace_malloc {
    () => {
        // Only glibc runs `.preinit_array`, ahead of the constructors of shared libraries.
        $crate::__export_malloc! {
            #[cfg_attr(target_env = "gnu", unsafe(link_section = ".preinit_array"))]
            #[cfg_attr(not(target_env = "gnu"), unsafe(link_section = ".init_array"))]
        }
        $crate::__export_malloc! {
            @functions
            reallocarray(block: *mut ::core::ffi::c_void, count: usize, size: usize)
                -> *mut ::core::ffi::c_void
                = $crate::malloc::realloc(block, count.saturating_mul(size));
            free_sized(block: *mut ::core::ffi::c_void, _size: usize) -> ()
                = $crate::malloc::free(block);
            free_aligned_sized(block: *mut ::core::ffi::c_void, _align: usize, _size: usize) -> ()
                = $crate::malloc::free(block);
        }
    };
}

#[cfg(not(all(native, target_os = "linux")))]
#[doc(hidden)]
#[macro_export]
macro_rules! __export_malloc {
    ($($anything:tt)*) => {};
}

/// Defines the C functions that an executable and the preload library have in common, and a
/// constructor in the section that the attributes name.
#[cfg(all(native, target_os = "linux"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __export_malloc {
    ($(#[$section:meta])*) => {
        const _: () = {
            use ::core::ffi::{c_int, c_void};
            use $crate::malloc::{self as c, replace};

            #[used]
            $(#[$section])*
            static START: extern "C" fn() = replace::start;

            $crate::__export_syscall! {}

            $crate::__export_malloc! {
                @functions
                malloc(size: usize) -> *mut c_void = c::malloc(size);
                calloc(count: usize, size: usize) -> *mut c_void = c::calloc(count, size);
                realloc(block: *mut c_void, size: usize) -> *mut c_void = c::realloc(block, size);
                free(block: *mut c_void) -> () = c::free(block);
                aligned_alloc(align: usize, size: usize) -> *mut c_void =
                    c::aligned_alloc(align, size);
                posix_memalign(out: *mut *mut c_void, align: usize, size: usize) -> c_int =
                    replace::posix_memalign(out, align, size);
                memalign(align: usize, size: usize) -> *mut c_void = replace::memalign(align, size);
                valloc(size: usize) -> *mut c_void = replace::whole_pages(size);
                pvalloc(size: usize) -> *mut c_void = replace::whole_pages(size);
                malloc_usable_size(block: *mut c_void) -> usize = c::malloc_usable_size(block);
                malloc_trim(_pad: usize) -> c_int = replace::trim();
            }
        };
    };
    (@functions $($name:ident($($argument:ident: $type:ty),*) -> $result:ty = $body:expr;)*) => {$(
        /// # Safety
        /// As for the C function.
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // SAFETY: the caller's promise.
            unsafe { $body }
        }
    )*};
}

/// Defines `syscall` as a jump, which leaves its arguments and the stack as they are.
#[cfg(stand_ins)]
#[doc(hidden)]
#[macro_export]
macro_rules! __export_syscall {
    () => {
        /// # Safety
        /// As for the C function.
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn syscall() {
            ::core::arch::naked_asm!(
                #[cfg(target_arch = "x86_64")]
                "jmp {}",
                #[cfg(target_arch = "aarch64")]
                "b {}",
                sym $crate::malloc::replace::per_thread_calls::syscall,
            );
        }
    };
}

#[cfg(not(stand_ins))]
#[doc(hidden)]
#[macro_export]
macro_rules! __export_syscall {
    () => {};
}

#[cfg(stand_ins)]
pub use crate::cpu::life::per_thread_calls;
#[cfg(all(native, target_os = "linux"))]
pub use linux::*;

#[cfg(all(native, target_os = "linux"))]
mod linux {
    use crate::cpu::heap::HEAP;
    use crate::cpu::malloc::{EINVAL, ENOMEM, MIN_ALIGN, aligned_alloc, blocks};
    use crate::os::{Kernel, Memory};
    use core::ffi::{c_int, c_void};

    /// Sets up at once. Left to the first `malloc`, that could happen inside `atexit` or
    /// `pthread_atfork`, whose locks it needs.
    pub extern "C" fn start() {
        crate::cpu::life::serve_c();
    }

    /// # Safety
    /// `out` is writable.
    #[inline]
    pub unsafe fn posix_memalign(out: *mut *mut c_void, align: usize, size: usize) -> c_int {
        if !align.is_power_of_two() || align < size_of::<usize>() {
            return EINVAL;
        }
        blocks::allocate(size, align.max(MIN_ALIGN), false).map_or(ENOMEM, |block| {
            // SAFETY: the caller's promise.
            unsafe { out.write(block.as_ptr().cast()) };
            0
        })
    }

    /// Takes any alignment, and rounds it up to a power of two.
    #[inline]
    pub fn memalign(align: usize, size: usize) -> *mut c_void {
        aligned_alloc(align.checked_next_power_of_two().unwrap_or(0), size)
    }

    pub fn whole_pages(size: usize) -> *mut c_void {
        let page = Kernel.page_size();
        let size = size.max(1).checked_next_multiple_of(page);
        aligned_alloc(page, size.unwrap_or(usize::MAX))
    }

    /// Purges, and returns 1 if that gave memory back.
    pub fn trim() -> c_int {
        let before = HEAP.usage().resident;
        crate::cpu::control::purge();
        (HEAP.usage().resident < before).into()
    }
}
