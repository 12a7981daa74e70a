//! A mutex that never allocates, sleeps after a short spin, and can be held across `fork`.

use crate::sync::statics::{AtomicU32, wait, wake_one};
use core::cell::{Cell, UnsafeCell};
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::time::Duration;

const FREE: u32 = 0;
const HELD: u32 = 1;
/// Held, and a thread may be asleep on it.
const WANTED: u32 = 2;

const SPINS: u32 = if cfg!(all(test, loom)) { 1 } else { 100 };

/// Long enough for a woken thread to get going.
const WAKING_TIME: Duration = Duration::from_micros(200);

thread_local! {
    static HOLDS_EVERY_LOCK: Cell<bool> = const { Cell::new(false) };
}

/// Lets this thread pass through every lock, or ends that. Other libraries' fork handlers run
/// between ours, and may allocate.
///
/// # Safety
/// While it is set, this thread holds every [`Lock`] that it will use, through [`RawLock::acquire`].
pub(crate) unsafe fn set_holds_every_lock(holds: bool) {
    HOLDS_EVERY_LOCK.set(holds);
}

/// A lock without data.
pub(crate) struct RawLock(AtomicU32);

impl RawLock {
    const fn new() -> Self {
        Self(AtomicU32::new(FREE))
    }

    #[inline]
    fn try_acquire(&self) -> bool {
        (self.0.compare_exchange(FREE, HELD, Acquire, Relaxed)).is_ok()
    }

    /// Returns false, without taking the lock, if this thread holds every lock already.
    #[inline]
    pub(crate) fn acquire(&self) -> bool {
        self.try_acquire() || self.acquire_contended()
    }

    #[cold]
    fn acquire_contended(&self) -> bool {
        if HOLDS_EVERY_LOCK.get() {
            return false;
        }
        for _ in 0..SPINS {
            core::hint::spin_loop();
            if self.0.load(Relaxed) == FREE && self.try_acquire() {
                return true;
            }
        }
        while self.0.swap(WANTED, Acquire) != FREE {
            wait(&self.0, WANTED, None);
        }
        true
    }

    /// # Safety
    /// This thread acquired the lock, and has no guard of it left.
    #[inline]
    pub(crate) unsafe fn release(&self) {
        if self.0.swap(FREE, Release) == WANTED {
            wake_one(&self.0);
        }
    }
}

/// A value behind a [`RawLock`].
pub(crate) struct Lock<T> {
    raw: RawLock,
    /// How many guards there have been. The lock guards it too.
    uses: Cell<u64>,
    value: UnsafeCell<T>,
}

// SAFETY: the lock lets one thread at a time reach the value.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self {
            raw: RawLock::new(),
            uses: Cell::new(0),
            value: UnsafeCell::new(value),
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        self.guard(self.raw.acquire())
    }

    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.raw.try_acquire().then(|| self.guard(true))
    }

    pub(crate) fn raw(&self) -> &RawLock {
        &self.raw
    }

    fn guard(&self, releases: bool) -> Guard<'_, T> {
        self.uses.update(|uses| uses + 1);
        Guard {
            lock: self,
            releases,
            one_thread: PhantomData,
        }
    }
}

/// Access to the value of a held [`Lock`].
pub(crate) struct Guard<'a, T> {
    lock: &'a Lock<T>,
    releases: bool,
    one_thread: PhantomData<*mut T>,
}

impl<T> Guard<'_, T> {
    /// How often the lock was taken before this.
    pub(crate) fn earlier_uses(&self) -> u64 {
        self.lock.uses.get() - 1
    }

    /// Lets in the threads that wait for the lock. Merely unlocking and locking again would not:
    /// this thread would have it back before they woke.
    pub(crate) fn let_waiters_in(self) -> Self {
        let lock = self.lock;
        if !self.releases || lock.raw.0.load(Relaxed) != WANTED {
            return self;
        }
        drop(self);
        wait(&AtomicU32::new(0), 0, Some(WAKING_TIME));
        lock.lock()
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the lock is held.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the lock is held.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.releases {
            // SAFETY: this guard acquired the lock.
            unsafe { self.lock.raw.release() };
        }
    }
}

#[cfg(all(test, loom))]
mod loom_tests {
    use super::*;
    use loom::{cell::Cell, sync::Arc, thread};

    #[test]
    fn three_threads_exclude_each_other_and_none_sleeps_forever() {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3);
        model.check(|| {
            let count = Arc::new(Lock::new(Cell::new(0)));
            let add = |count: &Lock<Cell<u32>>| {
                let count = count.lock();
                count.set(count.get() + 1);
            };
            add(&count);
            let threads = [count.clone(), count.clone()].map(|c| thread::spawn(move || add(&c)));
            add(&count);
            threads.into_iter().for_each(|t| t.join().unwrap());
            assert_eq!(count.lock().get(), 4);
        });
    }
}

#[cfg(all(test, not(loom), target_os = "linux"))]
mod tests {
    use super::*;
    use std::{fs, sync::mpsc, thread};

    #[test]
    fn a_waiter_sleeps_while_the_holder_does_not_run() {
        let lock = Lock::new(0);
        let (sender, receiver) = mpsc::channel();
        thread::scope(|scope| {
            let held = lock.lock();
            scope.spawn(|| {
                sender.send(fs::read_link("/proc/thread-self")).unwrap();
                *lock.lock() += 1;
            });
            let stat = format!("/proc/{}/stat", receiver.recv().unwrap().unwrap().display());
            let is_asleep = |_| {
                thread::sleep(core::time::Duration::from_millis(5));
                fs::read_to_string(&stat).unwrap().contains(") S ")
            };
            assert!((0..2000).any(is_asleep));
            assert_eq!(*held, 0);
        });
        assert_eq!(*lock.lock(), 1);
    }

    #[test]
    fn a_long_holder_lets_a_waiter_in() {
        let lock = Lock::new(false);
        thread::scope(|scope| {
            let mut held = lock.lock();
            scope.spawn(|| *lock.lock() = true);
            while lock.raw.0.load(Relaxed) != WANTED {
                thread::yield_now();
            }
            // Only the first call has a waiter to wake; later ones must not shut it out.
            for _ in 0..10_000 {
                held = held.let_waiters_in();
                if !*held {
                    thread::sleep(Duration::from_micros(100));
                }
            }
            assert!(*held);
        });
    }
}
