//! Finds the C++ runtime that a caller would have reached without this library.
//!
//! Only a runtime can call the new-handler, throw and catch. A process may have several, each with
//! a handler of its own: a plug-in can bring one along, shared or linked in, that nobody else sees.

use super::objects::{self, Object};
use core::ffi::{CStr, c_int, c_void};
use core::ptr;
use once_cell::race::OnceRef;

/// No allocation of this size succeeds, and rounding it up to an alignment does not wrap around.
const IMPOSSIBLE: usize = isize::MAX as usize;

/// `std::get_new_handler`, which tells a runtime from another allocator that has a `new`.
const MARK: &CStr = c"_ZSt15get_new_handlerv";

/// How far a runtime may be from its user. libc++ leaves the operators to libc++abi.
const LINKS: usize = 2;

// Stable Rust has no weak references.
core::arch::global_asm!(
    ".weak _ZSt15get_new_handlerv",
    ".pushsection .data.rel.ro.banditalloc_first_mark,\"aw\"",
    ".balign 8",
    ".globl banditalloc_first_mark",
    ".hidden banditalloc_first_mark",
    "banditalloc_first_mark: .quad _ZSt15get_new_handlerv",
    ".popsection",
);

unsafe extern "C" {
    /// The mark of the runtime that the program started with, or null.
    safe static banditalloc_first_mark: *const ();
}

/// The operator that takes over a failed request, and the size to ask it for.
///
/// A runtime's `new` tries our `malloc` again after each call of the handler. Any other `new` might
/// answer with a block from a heap of its own, so it is only made to fail.
#[cold]
#[inline(never)]
pub fn take_over(name: &CStr, size: usize) -> Option<(*const (), usize)> {
    if let Some(operator) = in_first_runtime(name).or_else(|| in_callers_runtime(name)) {
        return Some((operator, size.min(IMPOSSIBLE)));
    }
    let other = search(&|object| in_later_object(object, name))?;
    Some((other, IMPOSSIBLE))
}

/// A runtime's version of an operator, for use at every call. Only the first runtime is kept in
/// `known`, since any other may be unloaded.
#[inline(never)]
pub fn operator(name: &CStr, known: &OnceRef<'static, ()>) -> Option<*const ()> {
    // SAFETY: any address but null will do for a reference to nothing.
    let first = || in_first_runtime(name).and_then(|operator| unsafe { operator.as_ref() });
    let first = known.get_or_try_init(|| first().ok_or(())).ok();
    (first.map(ptr::from_ref)).or_else(|| in_callers_runtime(name))
}

#[cold]
pub fn cannot_throw() -> ! {
    eprintln!("banditalloc: out of memory, and no C++ runtime to throw std::bad_alloc");
    std::process::abort()
}

/// The loader prefers this one to whatever a plug-in brings along.
fn in_first_runtime(name: &CStr) -> Option<*const ()> {
    objects::find_map(|object| {
        (object.contains(banditalloc_first_mark)).then(|| in_runtime(object, name))
    })?
}

fn in_callers_runtime(name: &CStr) -> Option<*const ()> {
    search(&|object| in_runtime(object, name))
}

fn in_runtime(object: &Object, name: &CStr) -> Option<*const ()> {
    object.definition(MARK)?;
    in_later_object(object, name)
}

/// An operator that was loaded before ours has passed the request on to us already.
fn in_later_object(object: &Object, name: &CStr) -> Option<*const ()> {
    let operator = object.definition(name)?;
    let is_later = objects::find_map(|it| match it.contains(operator) {
        true => Some(false),
        false => it.is_us().then_some(true),
    });
    is_later?.then_some(operator)
}

type Look<'a> = &'a dyn Fn(&Object) -> Option<*const ()>;

/// Looks in each caller and what it links to. One that ends with a jump to `new` is not on the
/// stack, so the last resort is every object.
fn search(look: Look) -> Option<*const ()> {
    let in_caller =
        |address| objects::find_map(|it| it.contains(address).then(|| around(it, LINKS, look)))?;
    find_in_callers(in_caller).or_else(|| objects::find_map(look))
}

/// Looks in an object, and in the libraries that are up to `links` away from it.
fn around(object: &Object, links: usize, look: Look) -> Option<*const ()> {
    look(object).or_else(|| {
        let links = links.checked_sub(1)?;
        object.needed().find_map(|name| {
            objects::find_map(|it| it.is_named(name).then(|| around(it, links, look)))?
        })
    })
}

/// Visits the return addresses outside this library, from the innermost on.
fn find_in_callers<T>(visit: impl Fn(*const ()) -> Option<T>) -> Option<T> {
    type Step<'a> = &'a mut dyn FnMut(*const ()) -> bool;
    type Each = unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int;
    // From the unwinder that the standard library links.
    unsafe extern "C" {
        fn _Unwind_Backtrace(each: Each, step: *mut c_void) -> c_int;
        fn _Unwind_GetIP(frame: *mut c_void) -> *const ();
    }
    /// # Safety
    /// `frame` is the unwinder's, and `step` points to a `Step`.
    unsafe extern "C" fn each(frame: *mut c_void, step: *mut c_void) -> c_int {
        // SAFETY: the caller's promise. Anything but zero ends the walk.
        unsafe { (*step.cast::<Step>())(_Unwind_GetIP(frame)).into() }
    }
    let mut found = None;
    let mut step: Step = &mut |address| {
        if !objects::is_ours(address) {
            found = visit(address);
        }
        found.is_some()
    };
    // SAFETY: the unwinder passes `step` on to `each`.
    unsafe { _Unwind_Backtrace(each, (&raw mut step).cast()) };
    found
}
