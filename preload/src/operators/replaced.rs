//! Whether the program has its own version of a function that some operator must call.

use super::objects;
use core::ffi::CStr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

const CALLED: [&CStr; 11] = [
    c"malloc",
    c"aligned_alloc",
    c"free",
    c"_Znwm",
    c"_Znam",
    c"_ZdlPv",
    c"_ZdaPv",
    c"_ZnwmSt11align_val_t",
    c"_ZnamSt11align_val_t",
    c"_ZdlPvSt11align_val_t",
    c"_ZdaPvSt11align_val_t",
];

/// Forwarding is right for every program, so that is what the operators do until they know.
static ANYTHING: AtomicBool = AtomicBool::new(true);

#[inline(always)]
pub fn anything() -> bool {
    let anything = ANYTHING.load(Relaxed);
    if anything {
        core::hint::cold_path();
    }
    anything
}

#[used]
#[unsafe(link_section = ".init_array")]
static FIND_OUT: extern "C" fn() = find_out;

/// Only what was loaded before this library can win over it. The addresses that the loader bound
/// would not tell: a position-dependent program that takes that of `free` has a stub stand for it.
extern "C" fn find_out() {
    let first_is_us = objects::find_map(|object| {
        let defines_any = CALLED.iter().any(|name| object.definition(name).is_some());
        defines_any.then(|| object.is_us())
    });
    ANYTHING.store(first_is_us != Some(true), Relaxed);
}
