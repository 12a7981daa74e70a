//! The primitives of all concurrent code. Unit tests built with `--cfg loom` get loom's instead,
//! so that loom checks the code that ships.

pub(crate) mod lock;

#[cfg(target_has_atomic = "64")]
pub(crate) use core::sync::atomic::AtomicU64;
#[cfg(all(test, loom))]
pub(crate) use loom::{
    sync::{Arc, Condvar, Mutex, MutexGuard, atomic},
    thread,
};
#[cfg(not(target_has_atomic = "64"))]
pub(crate) use portable_atomic::AtomicU64;
#[cfg(not(all(test, loom)))]
#[cfg_attr(not(feature = "tasks"), allow(unused_imports))]
pub(crate) use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard, atomic},
    thread,
};

/// The cheap half of an asymmetric fence. Paired with a [`heavy_fence`], both act as sequentially
/// consistent fences.
#[inline(always)]
pub(crate) fn light_fence() {
    cfg_select! {
        all(test, loom) => { atomic::fence(atomic::Ordering::SeqCst) }
        _ => { atomic::compiler_fence(atomic::Ordering::SeqCst) }
    }
}

/// Makes every thread of the process pass through a full fence. False if the system cannot.
pub(crate) fn heavy_fence() -> bool {
    light_fence();
    let is_done = cfg!(all(test, loom)) || crate::os::fence_every_thread();
    light_fence();
    is_done
}

/// `core::cell::UnsafeCell` with loom's interface.
#[cfg(not(all(test, loom)))]
#[derive(Debug)]
pub(crate) struct UnsafeCell<T>(core::cell::UnsafeCell<T>);

#[cfg(not(all(test, loom)))]
impl<T> UnsafeCell<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(core::cell::UnsafeCell::new(value))
    }

    #[inline(always)]
    pub(crate) fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    #[inline(always)]
    pub(crate) fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}

/// Primitives that can be built in a `static`, and a way to sleep on one.
#[cfg(not(all(test, loom)))]
pub(crate) mod statics {
    pub(crate) use super::{AtomicU64, UnsafeCell};
    pub(crate) use crate::os::{wait, wake_one};
    pub(crate) use core::sync::atomic::{AtomicPtr, AtomicU32};
}

/// Loom's primitives have no `const` constructor, so these make theirs on first use. A model must use
/// each one before it starts a second thread.
#[cfg(all(test, loom))]
pub(crate) mod statics {
    use core::sync::atomic::Ordering;
    use loom::sync::{Condvar, Mutex};
    use std::sync::OnceLock;

    pub(crate) struct Lazy<Value, Atomic> {
        initial: Value,
        atomic: OnceLock<(Atomic, Mutex<()>, Condvar)>,
    }

    // SAFETY: the initial value is only copied, and a pointer is not followed.
    unsafe impl<Value: Copy, Atomic: Sync> Sync for Lazy<Value, Atomic> {}

    pub(crate) type AtomicPtr<T> = Lazy<*mut T, loom::sync::atomic::AtomicPtr<T>>;
    pub(crate) type AtomicU32 = Lazy<u32, loom::sync::atomic::AtomicU32>;
    pub(crate) type AtomicU64 = Lazy<u64, loom::sync::atomic::AtomicU64>;
    pub(crate) type UnsafeCell<T> = Lazy<T, loom::cell::UnsafeCell<T>>;

    impl<Value: Copy, Atomic: From<Value>> Lazy<Value, Atomic> {
        pub(crate) const fn new(initial: Value) -> Self {
            let atomic = OnceLock::new();
            Self { initial, atomic }
        }

        fn parts(&self) -> &(Atomic, Mutex<()>, Condvar) {
            (self.atomic).get_or_init(|| (self.initial.into(), Mutex::new(()), Condvar::new()))
        }
    }

    impl<Value: Copy, Atomic: From<Value>> core::ops::Deref for Lazy<Value, Atomic> {
        type Target = Atomic;

        fn deref(&self) -> &Atomic {
            &self.parts().0
        }
    }

    /// Never times out, so a lost wake-up shows as a deadlock.
    pub(crate) fn wait(word: &AtomicU32, expected: u32, _: Option<core::time::Duration>) {
        let (atomic, mutex, sleepers) = word.parts();
        let guard = mutex.lock().unwrap();
        // The kernel sees the latest value, as only a read-modify-write does in loom.
        if atomic.fetch_add(0, Ordering::Relaxed) == expected {
            drop(sleepers.wait(guard));
        }
    }

    pub(crate) fn wake_one(word: &AtomicU32) {
        let (_, mutex, sleepers) = word.parts();
        let _guard = mutex.lock().unwrap();
        sleepers.notify_one();
    }
}
