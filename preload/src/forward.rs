//! Calls of exported functions that let the program's own definitions win, as the loader does.

/// The definition of an exported function that the loader chose: ours, or the program's. Given the
/// symbol itself, the compiler would assume ours, or swap it for another with the same code.
macro_rules! bound {
    ($name:ident) => {{
        let function: *const ();
        #[cfg(target_arch = "x86_64")]
        core::arch::asm!(
            concat!("mov {0}, qword ptr [rip + ", stringify!($name), "@GOTPCREL]"),
            out(reg) function,
            options(pure, nomem, nostack, preserves_flags),
        );
        #[cfg(target_arch = "aarch64")]
        core::arch::asm!(
            concat!("adrp {0}, :got:", stringify!($name)),
            concat!("ldr {0}, [{0}, :got_lo12:", stringify!($name), "]"),
            out(reg) function,
            options(pure, nomem, nostack, preserves_flags),
        );
        function
    }};
}

/// Exports each function as a call of another.
macro_rules! forward {
    (@inferred $argument:expr) => { _ };
    ($($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?
        = $target:ident($($passed:expr),*);)*) => {$(
        /// # Safety
        /// As for the C or C++ function.
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the caller's promise, and the target takes these arguments.
            unsafe {
                core::mem::transmute::<
                    *const (),
                    unsafe extern "C-unwind" fn(
                        $($crate::forward::forward!(@inferred $passed)),*
                    ) $(-> $result)?,
                >($crate::forward::bound!($target))($($passed),*)
            }
        }
    )*};
}

pub(crate) use {bound, forward};
