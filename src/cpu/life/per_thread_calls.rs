//! The calls by which a program changes its privileges or namespaces, which Linux applies to one
//! thread. A program that believes it has only that one must not leave ours behind.
//!
//! So these stand in for the C library's functions, and make each such call with the background thread
//! gone. It then starts again, as a copy of the changed thread. They are public only for the macros.

use crate::cpu::background;
use core::arch::naked_asm;
use core::ffi::{c_int, c_long};

/// Every argument of a system call fits one.
type Word = usize;

/// Makes a call that [`syscall`] has picked out.
///
/// # Safety
/// As for the system call.
unsafe extern "C" fn make(number: c_long, a: Word, b: Word, c: Word, d: Word, e: Word) -> c_long {
    use libc::{PR_CAP_AMBIENT, PR_CAPBSET_DROP, PR_SET_KEEPCAPS, PR_SET_SECUREBITS};
    let changes_thread = match (number, a as c_int) {
        (libc::SYS_prctl, PR_SET_KEEPCAPS | PR_SET_SECUREBITS | PR_CAPBSET_DROP) => true,
        (libc::SYS_prctl, PR_CAP_AMBIENT) => b != libc::PR_CAP_AMBIENT_IS_SET as Word,
        // It is repeated before each filter of system calls, and an earlier one may forbid threads.
        (libc::SYS_prctl, libc::PR_SET_NO_NEW_PRIVS) => {
            (background::is_running() || super::guest_with_threads().is_some())
                && may_gain_privileges()
        }
        _ => number != libc::SYS_prctl,
    };
    // SAFETY: the caller's promise.
    let call = || unsafe { plain_syscall(number, a, b, c, d, e, 0) };
    let changes_namespaces = matches!(number, libc::SYS_unshare | libc::SYS_setns);
    if !changes_thread {
        return call();
    }
    if let Some(guest) = super::guest_with_threads()
        && crate::os::is_main_thread()
    {
        (guest.end_threads)();
    }
    background::without_thread(changes_namespaces, call)
}

fn may_gain_privileges() -> bool {
    let ask = libc::PR_GET_NO_NEW_PRIVS as Word;
    // SAFETY: the call takes plain values.
    unsafe { plain_syscall(libc::SYS_prctl, ask, 0, 0, 0, 0, 0) == 0 }
}

extern "C" fn fail(result: c_long) -> c_long {
    crate::os::set_errno(-result as c_int);
    -1
}

/// The C library's `syscall`, which may be out of reach. Like that it has no frame, as callers that
/// switch stacks rely on.
///
/// # Safety
/// As for the system call.
#[unsafe(naked)]
unsafe extern "C" fn plain_syscall(
    _: c_long,
    _: Word,
    _: Word,
    _: Word,
    _: Word,
    _: Word,
    _: Word,
) -> c_long {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".cfi_startproc",
        "mov rax, rdi; mov rdi, rsi; mov rsi, rdx; mov rdx, rcx; mov r10, r8; mov r8, r9",
        "mov r9, [rsp + 8]; syscall",
        "mov rdi, rax; cmp rax, -4095; jae {fail}; ret",
        ".cfi_endproc",
        fail = sym fail,
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".cfi_startproc",
        "mov w8, w0; mov x0, x1; mov x1, x2; mov x2, x3; mov x3, x4; mov x4, x5; mov x5, x6",
        "svc 0; cmn x0, 4095; b.cs 2f; ret",
        "2: b {fail}",
        ".cfi_endproc",
        fail = sym fail,
    );
}

/// Stands in for `syscall`, through which libcap makes these calls. It has that function's arguments.
///
/// # Safety
/// As for the system call.
#[cfg(feature = "malloc")]
#[unsafe(naked)]
pub unsafe extern "C" fn syscall() {
    naked_asm!(
        ".cfi_startproc",
        ".irp number, {}, {}, {}, {}, {}",
        #[cfg(target_arch = "x86_64")]
        "cmp edi, \\number; je {make}",
        #[cfg(target_arch = "aarch64")]
        "cmp w0, \\number; b.ne 2f; b {make}; 2:",
        ".endr",
        #[cfg(target_arch = "x86_64")]
        "jmp {plain}",
        #[cfg(target_arch = "aarch64")]
        "b {plain}",
        ".cfi_endproc",
        const libc::SYS_prctl,
        const libc::SYS_capset,
        const libc::SYS_unshare,
        const libc::SYS_setns,
        const libc::SYS_landlock_restrict_self,
        make = sym make,
        plain = sym plain_syscall,
    );
}

macro_rules! stand_ins {
    ($($name:ident = $number:ident),*) => {$(
        /// # Safety
        /// As for the C function. The kernel ignores the arguments that it does not have.
        pub unsafe extern "C" fn $name(a: Word, b: Word, c: Word, d: Word, e: Word) -> c_int {
            // SAFETY: the caller's promise.
            unsafe { make(libc::$number, a, b, c, d, e) as c_int }
        }

        // Weak, so that the program's own definition wins, or that of another copy of this crate.
        #[cfg(feature = "follow-privileges")]
        core::arch::global_asm!(
            concat!(".ifndef .Lbanditalloc_", stringify!($name)),
            concat!(".set .Lbanditalloc_", stringify!($name), ", 1"),
            concat!(".pushsection .text.", stringify!($name), ",\"ax\",%progbits"),
            concat!(".weak ", stringify!($name)),
            concat!(".type ", stringify!($name), ", %function"),
            ".p2align 2",
            concat!(stringify!($name), ":"),
            #[cfg(target_arch = "x86_64")]
            "jmp {}",
            #[cfg(target_arch = "aarch64")]
            "b {}",
            ".popsection",
            ".endif",
            sym $name,
        );
    )*};
}

stand_ins!(
    prctl = SYS_prctl,
    capset = SYS_capset,
    unshare = SYS_unshare,
    setns = SYS_setns
);

/// Has the linker take the definitions above, even if it has yet to meet a use of them.
#[cfg(feature = "follow-privileges")]
#[used]
static WANTED: unsafe extern "C" fn(c_int) -> c_int = libc::unshare;
