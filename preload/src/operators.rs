//! C++'s `operator new` and `operator delete`, under their Itanium ABI names.
//!
//! ```text
//! nothing is replaced     every form ─► the heap's fast path, inlined
//! something is            new[] ─► new ─► malloc, and likewise for delete, each through the loader
//! no memory               the same form in the caller's C++ runtime, which can throw
//! ```
//!
//! A program may replace some forms, or `malloc`, and count on the rest to call them. The second
//! line is the order that the standard gives for that.

mod objects;
mod replaced;
mod runtime;

use crate::forward::bound;
use banditalloc::malloc as c;
use core::ffi::{CStr, c_void};
use core::mem;
use once_cell::race::OnceRef;

type Block = *mut c_void;
/// A reference to `std::nothrow`.
type Nothrow = *const c_void;

/// Calls the function at an address.
macro_rules! call {
    (@inferred $argument:expr) => { _ };
    ($function:expr, $($argument:expr),+ => $result:ty) => {
        mem::transmute::<
            *const (),
            unsafe extern "C-unwind" fn($(call!(@inferred $argument)),+) -> $result,
        >($function)($($argument),+)
    };
}

/// Takes a block straight from the heap, or through the loader from the program's C functions.
macro_rules! allocate {
    (heap: $size:ident) => { c::malloc($size) };
    (heap: $size:ident, $align:ident) => { c::aligned_alloc($align, $size) };
    // Another `malloc` may give null for zero bytes.
    (loader: $size:ident) => { call!(bound!(malloc), $size.max(1) => Block) };
    (loader: $size:ident, $align:ident) => {
        call!(bound!(aligned_alloc), $align, $size.max(1) => Block)
    };
}

macro_rules! symbol {
    ($name:ident) => {
        const {
            match CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes()) {
                Ok(name) => name,
                Err(_) => unreachable!(),
            }
        }
    };
}

/// Defines a `new`. Once the program has replaced anything, `$otherwise` stands in for the heap.
///
/// The rare paths are functions of their own, so that the fast one needs hardly any frame.
macro_rules! new {
    ($name:ident($size:ident $(, $align:ident)? $(; $tag:ident)?) = $otherwise:expr) => {
        /// # Safety
        /// As for the C++ operator.
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(
            $size: usize $(, $align: usize)? $(, $tag: Nothrow)?
        ) -> Block {
            /// # Safety
            /// As for the C++ operator.
            #[inline(never)]
            unsafe extern "C-unwind" fn forward(
                $size: usize $(, $align: usize)? $(, $tag: Nothrow)?
            ) -> Block {
                // SAFETY: the caller's promise, and each function is called with its signature.
                unsafe {
                    let block: Block = $otherwise;
                    if block.is_null() { fail($size $(, $align)? $(, $tag)?) } else { block }
                }
            }

            /// # Safety
            /// As for the C++ operator.
            #[cold]
            #[inline(never)]
            unsafe extern "C-unwind" fn fail(
                $size: usize $(, $align: usize)? $(, $tag: Nothrow)?
            ) -> Block {
                let Some((operator, size)) = runtime::take_over(symbol!($name), $size) else {
                    new!(@without_runtime $($tag)?)
                };
                // SAFETY: the caller's promise, since it is the same operator.
                unsafe { call!(operator, size $(, $align)? $(, $tag)? => Block) }
            }

            // SAFETY: the caller's promise.
            unsafe {
                if replaced::anything() {
                    return forward($size $(, $align)? $(, $tag)?);
                }
                let block = allocate!(heap: $size $(, $align)?);
                if block.is_null() { fail($size $(, $align)? $(, $tag)?) } else { block }
            }
        }
    };
    (@without_runtime) => { runtime::cannot_throw() };
    (@without_runtime $tag:ident) => { return core::ptr::null_mut() };
}

/// Defines the four forms of `new` that take the same size and alignment.
macro_rules! news {
    ($one:ident, $array:ident, $one_nothrow:ident, $array_nothrow:ident: $($argument:ident),+) => {
        new!($one($($argument),+) = allocate!(loader: $($argument),+));
        new!($array($($argument),+) = call!(bound!($one), $($argument),+ => Block));
        news!(@nothrow $one_nothrow($($argument),+) = $one);
        news!(@nothrow $array_nothrow($($argument),+) = $array, $one);
    };
    (@nothrow $name:ident($($argument:ident),+) = $throwing:ident $(, $below:ident)?) => {
        new!($name($($argument),+; tag) = {
            if objects::is_ours(bound!($throwing)) $(&& objects::is_ours(bound!($below)))? {
                allocate!(loader: $($argument),+)
            } else {
                // Only a runtime can catch what the program's `new` throws.
                static KNOWN: OnceRef<()> = OnceRef::new();
                return match runtime::operator(symbol!($name), &KNOWN) {
                    Some(operator) => call!(operator, $($argument,)+ tag => Block),
                    None => call!(bound!($throwing), $($argument),+ => Block),
                };
            }
        });
    };
}

/// Defines each `delete`, with the function that it calls once the program has replaced anything.
///
/// None uses the size: to do no harm when that is wrong, it would have to read the page map anyway.
macro_rules! deletes {
    ($($name:ident($($argument:ident: $type:ty),*) = $target:ident($($passed:ident)?);)*) => {$(
        /// # Safety
        /// As for the C++ operator.
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(block: Block $(, $argument: $type)*) {
            // SAFETY: the caller's promise, and the target takes these arguments. If nothing is
            // replaced, every `new` takes its blocks from the heap.
            unsafe {
                if replaced::anything() {
                    return call!(bound!($target), block $(, $passed)? => ());
                }
                c::free(block)
            }
        }
    )*};
}

// `w` and `l` in a name mean one object, and `a` an array. `m` is a size.
news!(_Znwm, _Znam, _ZnwmRKSt9nothrow_t, _ZnamRKSt9nothrow_t: size);
news!(
    _ZnwmSt11align_val_t,
    _ZnamSt11align_val_t,
    _ZnwmSt11align_val_tRKSt9nothrow_t,
    _ZnamSt11align_val_tRKSt9nothrow_t: size, align
);

deletes! {
    _ZdlPv() = free();
    _ZdaPv() = _ZdlPv();
    _ZdlPvm(_size: usize) = _ZdlPv();
    _ZdaPvm(_size: usize) = _ZdaPv();
    _ZdlPvRKSt9nothrow_t(_tag: Nothrow) = _ZdlPv();
    _ZdaPvRKSt9nothrow_t(_tag: Nothrow) = _ZdaPv();

    _ZdlPvSt11align_val_t(_align: usize) = free();
    _ZdaPvSt11align_val_t(align: usize) = _ZdlPvSt11align_val_t(align);
    _ZdlPvmSt11align_val_t(_size: usize, align: usize) = _ZdlPvSt11align_val_t(align);
    _ZdaPvmSt11align_val_t(_size: usize, align: usize) = _ZdaPvSt11align_val_t(align);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(align: usize, _tag: Nothrow) = _ZdlPvSt11align_val_t(align);
    _ZdaPvSt11align_val_tRKSt9nothrow_t(align: usize, _tag: Nothrow) = _ZdaPvSt11align_val_t(align);
}
