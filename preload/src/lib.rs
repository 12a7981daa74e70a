//! banditalloc for any dynamically linked program:
//!
//! ```sh
//! LD_PRELOAD=/path/to/libbanditalloc_preload.so program
//! ```

#![cfg_attr(not(supported), allow(missing_docs))]
#![cfg(supported)]

mod forward;
mod operators;
#[cfg(target_arch = "x86_64")]
mod static_tls;

use banditalloc::malloc as c;
use banditalloc::malloc::replace::per_thread_calls as calls;
use core::ffi::{c_int, c_void};

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

banditalloc::__export_malloc! {
    #[unsafe(link_section = ".init_array")]
}

// A program with a `malloc` of its own need not define these, which must then call its functions.
forward::forward! {
    reallocarray(block: *mut c_void, count: usize, size: usize) -> *mut c_void
        = realloc(block, count.saturating_mul(size));
    free_sized(block: *mut c_void, _size: usize) = free(block);
    free_aligned_sized(block: *mut c_void, _align: usize, _size: usize) = free(block);
}

// glibc's other names for its functions. Programs that wrap `malloc` call these, and then `free`.
banditalloc::__export_malloc! {
    @functions
    __libc_malloc(size: usize) -> *mut c_void = c::malloc(size);
    __libc_calloc(count: usize, size: usize) -> *mut c_void = c::calloc(count, size);
    __libc_realloc(block: *mut c_void, size: usize) -> *mut c_void = c::realloc(block, size);
    __libc_memalign(align: usize, size: usize) -> *mut c_void = c::replace::memalign(align, size);
    __libc_valloc(size: usize) -> *mut c_void = c::replace::whole_pages(size);
    __libc_pvalloc(size: usize) -> *mut c_void = c::replace::whole_pages(size);
    __libc_free(block: *mut c_void) -> () = c::free(block);
    cfree(block: *mut c_void) -> () = c::free(block);
}

// The calls that the background thread must follow.
banditalloc::__export_malloc! {
    @functions
    prctl(a: usize, b: usize, c: usize, d: usize, e: usize) -> c_int = calls::prctl(a, b, c, d, e);
    capset(header: usize, sets: usize) -> c_int = calls::capset(header, sets, 0, 0, 0);
    unshare(flags: usize) -> c_int = calls::unshare(flags, 0, 0, 0, 0);
    setns(file: usize, kind: usize) -> c_int = calls::setns(file, kind, 0, 0, 0);
}
