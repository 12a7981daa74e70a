//! C++'s `operator new` and `operator delete`, under their Itanium ABI names.
//!
//! A program may replace some forms and count on the others to call them. So only the plain and the
//! aligned form reach the heap, and the rest call those through the loader, as the standard says.
//! Those two go through the loader to `malloc` and `free`, as the C++ runtime's do.

use crate::forward::{bound, forward};
use core::ffi::{CStr, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use core::{mem, ptr};

type Block = *mut c_void;
/// A reference to `std::nothrow`.
type Nothrow = *const c_void;

fn malloc(size: usize) -> Block {
    // SAFETY: every `malloc` has this signature.
    unsafe { mem::transmute::<*const (), extern "C" fn(usize) -> Block>(bound!(malloc))(size) }
}

fn aligned_alloc(align: usize, size: usize) -> Block {
    type AlignedAlloc = extern "C" fn(usize, usize) -> Block;
    // SAFETY: every `aligned_alloc` has this signature.
    unsafe { mem::transmute::<*const (), AlignedAlloc>(bound!(aligned_alloc))(align, size) }
}

fn is_ours(function: *const ()) -> bool {
    // The linker puts these at the start of this library and at the end of its code.
    unsafe extern "C" {
        static __ehdr_start: u8;
        static _etext: u8;
    }
    (&raw const __ehdr_start..&raw const _etext).contains(&function.cast())
}

/// The C++ runtime's version of an operator, which knows how to call the new-handler and to throw.
#[cold]
fn in_runtime(name: &str, known: &AtomicPtr<c_void>) -> Option<*mut c_void> {
    // A program with its own `new` comes here at each `new (std::nothrow)`.
    if !known.load(Relaxed).is_null() {
        return Some(known.load(Relaxed));
    }
    let name = CStr::from_bytes_with_nul(name.as_bytes()).ok()?.as_ptr();
    // SAFETY: the names are terminated, and `dlopen` loads nothing.
    unsafe {
        // A runtime that came with a plug-in is not in the global scope.
        let opened = [c"libstdc++.so.6", c"libc++.so.1"].into_iter();
        let opened = opened
            .map(|file| libc::dlopen(file.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD))
            .filter(|library| !library.is_null());
        let scopes = [libc::RTLD_NEXT].into_iter().chain(opened);
        scopes
            .map(|scope| libc::dlsym(scope, name))
            .find(|function| !function.is_null())
            .inspect(|&function| known.store(function, Relaxed))
    }
}

#[cold]
fn cannot_throw() -> Block {
    eprintln!("banditalloc: out of memory, and no C++ runtime to throw std::bad_alloc");
    std::process::abort()
}

/// Defines a `new` that tries `$attempt`. If that gives null it leaves the job to the runtime's
/// version, and without one gives `$last_resort`.
macro_rules! new {
    ($name:ident($($argument:ident: $type:ty),*) = $attempt:expr, else $last_resort:expr) => {
        /// # Safety
        /// As for the C++ operator.
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> Block {
            // SAFETY: the caller's promise, and the runtime's version has this signature.
            unsafe {
                let block: Block = $attempt;
                if !block.is_null() {
                    return block;
                }
                static KNOWN: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
                match in_runtime(concat!(stringify!($name), "\0"), &KNOWN) {
                    Some(function) => mem::transmute::<
                        *mut c_void,
                        unsafe extern "C-unwind" fn($($type),*) -> Block,
                    >(function)($($argument),*),
                    None => $last_resort,
                }
            }
        }
    };
}

/// Defines a `new (std::nothrow)`. Only the runtime can catch what a replaced `new` throws.
macro_rules! new_nothrow {
    ($name:ident($($argument:ident),*) = $attempt:expr, unless $($replaced:ident)|+) => {
        new!(
            $name($($argument: usize,)* _tag: Nothrow) =
                if $(is_ours(bound!($replaced)))&&+ { $attempt } else { ptr::null_mut() },
            else ptr::null_mut()
        );
    };
}

new!(_Znwm(size: usize) = malloc(size), else cannot_throw());
new!(_ZnwmSt11align_val_t(size: usize, align: usize) = aligned_alloc(align, size), else cannot_throw());

new_nothrow!(_ZnwmRKSt9nothrow_t(size) = malloc(size), unless _Znwm);
new_nothrow!(_ZnamRKSt9nothrow_t(size) = malloc(size), unless _Znwm | _Znam);
new_nothrow!(
    _ZnwmSt11align_val_tRKSt9nothrow_t(size, align) = aligned_alloc(align, size),
    unless _ZnwmSt11align_val_t
);
new_nothrow!(
    _ZnamSt11align_val_tRKSt9nothrow_t(size, align) = aligned_alloc(align, size),
    unless _ZnwmSt11align_val_t | _ZnamSt11align_val_t
);

// `w` and `l` in a name mean one object, and `a` an array. `m` is a size.
forward! {
    _Znam(size: usize) -> Block = _Znwm(size);
    _ZdlPv(block: Block) = free(block);
    _ZdaPv(block: Block) = _ZdlPv(block);
    _ZdlPvm(block: Block, _size: usize) = _ZdlPv(block);
    _ZdaPvm(block: Block, _size: usize) = _ZdaPv(block);
    _ZdlPvRKSt9nothrow_t(block: Block, _tag: Nothrow) = _ZdlPv(block);
    _ZdaPvRKSt9nothrow_t(block: Block, _tag: Nothrow) = _ZdaPv(block);

    _ZnamSt11align_val_t(size: usize, align: usize) -> Block
        = _ZnwmSt11align_val_t(size, align);
    _ZdlPvSt11align_val_t(block: Block, _align: usize) = free(block);
    _ZdaPvSt11align_val_t(block: Block, align: usize)
        = _ZdlPvSt11align_val_t(block, align);
    _ZdlPvmSt11align_val_t(block: Block, _size: usize, align: usize)
        = _ZdlPvSt11align_val_t(block, align);
    _ZdaPvmSt11align_val_t(block: Block, _size: usize, align: usize)
        = _ZdaPvSt11align_val_t(block, align);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(block: Block, align: usize, _tag: Nothrow)
        = _ZdlPvSt11align_val_t(block, align);
    _ZdaPvSt11align_val_tRKSt9nothrow_t(block: Block, align: usize, _tag: Nothrow)
        = _ZdaPvSt11align_val_t(block, align);
}
