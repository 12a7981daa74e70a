//! A thread-local reference in the initial-exec model, which stable Rust has no way to ask for.
//!
//! In a shared library, `thread_local!` costs a call into the loader at each access. This is a fixed
//! offset from the thread pointer instead, out of a small reserve if the library is opened late.

use core::cell::Cell;
use core::convert::Infallible;

/// The part of [`std::thread::LocalKey`] that the fast paths use.
pub(crate) struct StaticKey<T: 'static>(pub(crate) fn() -> *const Cell<&'static T>);

impl<T> StaticKey<T> {
    #[inline(always)]
    pub(crate) fn try_with<R>(
        &self,
        read: impl FnOnce(&Cell<&'static T>) -> R,
    ) -> Result<R, Infallible> {
        // SAFETY: only the macro below makes keys. Its slot is set, and lasts as long as the thread.
        Ok(read(unsafe { &*self.0() }))
    }

    pub(crate) fn set(&self, value: &'static T) {
        let Ok(()) = self.try_with(|slot| slot.set(value));
    }
}

/// Declares `$name`, a [`StaticKey`] that refers to the static `$initial` in each new thread.
macro_rules! static_thread_local {
    ($name:ident: $type:ty = $initial:ident) => {
        const _: &$type = &$initial;

        core::arch::global_asm!(
            ".pushsection .tdata,\"awT\",%progbits",
            ".p2align 3",
            concat!(".globl ", $crate::os::static_thread_local!(@symbol $name)),
            concat!(".hidden ", $crate::os::static_thread_local!(@symbol $name)),
            concat!($crate::os::static_thread_local!(@symbol $name), ": .quad {}"),
            ".popsection",
            sym $initial,
        );

        const $name: $crate::os::StaticKey<$type> = {
            #[inline(always)]
            fn slot() -> *const core::cell::Cell<&'static $type> {
                let slot;
                // SAFETY: this is the ABI's sequence for the address of such a variable.
                unsafe {
                    #[cfg(target_arch = "x86_64")]
                    core::arch::asm!(
                        "mov {0}, qword ptr fs:[0]",
                        concat!(
                            "add {0}, qword ptr [rip + ",
                            $crate::os::static_thread_local!(@symbol $name),
                            "@GOTTPOFF]"
                        ),
                        out(reg) slot,
                        options(pure, nomem, nostack),
                    );
                    #[cfg(target_arch = "aarch64")]
                    core::arch::asm!(
                        concat!(
                            "adrp {1}, :gottprel:",
                            $crate::os::static_thread_local!(@symbol $name)
                        ),
                        concat!(
                            "ldr {1}, [{1}, :gottprel_lo12:",
                            $crate::os::static_thread_local!(@symbol $name),
                            "]"
                        ),
                        "mrs {0}, tpidr_el0",
                        "add {0}, {0}, {1}",
                        out(reg) slot,
                        out(reg) _,
                        options(pure, nomem, nostack),
                    );
                }
                slot
            }
            $crate::os::StaticKey(slot)
        };
    };
    // Two versions of the crate may be linked together.
    (@symbol $name:ident) => {
        concat!(
            "banditalloc_",
            env!("CARGO_PKG_VERSION_MAJOR"),
            "_",
            env!("CARGO_PKG_VERSION_MINOR"),
            "_",
            stringify!($name)
        )
    };
}

pub(crate) use static_thread_local;
