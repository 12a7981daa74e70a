//! A mutex that never allocates, sleeps after a short spin, and can be held across `fork`.

mod frozen;

#[cfg(feature = "profile")]
pub(crate) use frozen::between_forks;
pub(crate) use frozen::{freeze, holds_up_forks, thaw};

use crate::sync::statics::{AtomicU32, wait, wake_one};
use core::cell::{Cell, UnsafeCell};
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::time::Duration;

/// A lock's word is this, or else names its holder by an even number.
const FREE: u32 = 0;
/// Added to the word while a thread may be asleep on it.
const WANTED: u32 = 1;
/// The holder is a fork, which lends the lock to its own thread, or to any.
const FROZEN: u32 = 2;
const LENT: u32 = 4;
const FIRST_THREAD: u32 = 6;

const SPINS: u32 = if cfg!(all(test, loom)) { 1 } else { 100 };

/// Long enough for a woken thread to get going.
const WAKING_TIME: Duration = Duration::from_micros(200);

thread_local! {
    static HOLDER: Cell<u32> = const { Cell::new(0) };
    /// The address of the lock that this thread slept on last.
    static LAST_AWAITED: Cell<usize> = const { Cell::new(0) };
    #[cfg(test)]
    static NAPS: Cell<u32> = const { Cell::new(0) };
}

/// What this thread writes to the locks that it takes, so that a fork can tell its own from others'.
#[inline]
fn this_thread() -> u32 {
    #[cold]
    fn assign() -> u32 {
        static NEXT: core::sync::atomic::AtomicU32 = core::sync::atomic::AtomicU32::new(0);
        HOLDER.set(NEXT.fetch_add(2, Relaxed) % FIRST_THREAD.wrapping_neg() + FIRST_THREAD);
        HOLDER.get()
    }
    // Where there is no `fork`, thread-local storage may be slow.
    match if cfg!(unix) {
        HOLDER.get()
    } else {
        FIRST_THREAD
    } {
        0 => assign(),
        holder => holder,
    }
}

fn nap() {
    #[cfg(test)]
    NAPS.set(NAPS.get().wrapping_add(1));
    wait(&AtomicU32::new(0), 0, Some(WAKING_TIME));
}

/// How a thread came by a lock.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hold {
    Owned,
    /// From a fork: see [`frozen`].
    Borrowed,
}

/// A lock without data.
pub(crate) struct RawLock(AtomicU32);

#[cfg(all(test, not(loom)))]
impl RawLock {
    pub(crate) fn is_held(&self) -> bool {
        self.0.load(Relaxed) != FREE
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.0.load(Relaxed) & WANTED != 0
    }
}

impl RawLock {
    const fn new() -> Self {
        Self(AtomicU32::new(FREE))
    }

    fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }

    fn holder(&self) -> u32 {
        self.0.load(Relaxed) & !WANTED
    }

    #[inline]
    fn try_acquire_as(&self, word: u32) -> bool {
        (self.0.compare_exchange(FREE, word, Acquire, Relaxed)).is_ok()
    }

    #[inline]
    fn try_acquire(&self) -> bool {
        self.try_acquire_as(this_thread())
    }

    #[inline]
    fn acquire(&self) -> Hold {
        match self.try_acquire() {
            true => Hold::Owned,
            false => self.acquire_contended(),
        }
    }

    #[cold]
    fn acquire_contended(&self) -> Hold {
        for _ in 0..SPINS {
            core::hint::spin_loop();
            if self.0.load(Relaxed) == FREE && self.try_acquire() {
                return Hold::Owned;
            }
        }
        let mark = |word: u32| match word {
            FREE => this_thread() | WANTED,
            _ => word | WANTED,
        };
        loop {
            let word = self
                .0
                .fetch_update(Acquire, Relaxed, |word| Some(mark(word)));
            let (Ok(word) | Err(word)) = word;
            if word == FREE {
                return Hold::Owned;
            } else if !frozen::may_borrow(word) {
                if cfg!(unix) {
                    LAST_AWAITED.set(self.address());
                }
                wait(&self.0, word | WANTED, None);
            } else if self.borrow() {
                return Hold::Borrowed;
            }
        }
    }

    /// # Safety
    /// This thread acquired the lock, and has no guard of it left.
    #[inline]
    unsafe fn release(&self) {
        if self.0.swap(FREE, Release) & WANTED != 0 {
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
        self.raw.try_acquire().then(|| self.guard(Hold::Owned))
    }

    pub(crate) fn raw(&self) -> &RawLock {
        &self.raw
    }

    /// Whether this thread holds it. That can happen in a signal handler, or by re-entry.
    #[cfg(stand_ins)]
    pub(crate) fn is_held_here(&self) -> bool {
        self.raw.holder() == this_thread()
    }

    /// Frees a lock that a fork does not take, whoever held it.
    ///
    /// # Safety
    /// This is the only thread of a forked child.
    pub(crate) unsafe fn reset(&self, value: T) {
        // In a signal handler, the interrupted code still has its guard.
        if self.raw.holder() != this_thread() {
            self.raw.0.store(FREE, Relaxed);
            // SAFETY: no guard is left. The old value may be half written, so it is not dropped.
            unsafe { self.value.get().write(value) };
        }
    }

    fn guard(&self, hold: Hold) -> Guard<'_, T> {
        self.uses.update(|uses| uses + 1);
        Guard {
            lock: self,
            hold,
            one_thread: PhantomData,
        }
    }
}

/// Access to the value of a held [`Lock`].
pub(crate) struct Guard<'a, T> {
    lock: &'a Lock<T>,
    hold: Hold,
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
        if lock.raw.0.load(Relaxed) & WANTED == 0 {
            return self;
        }
        drop(self);
        nap();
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
        // SAFETY: that is how this guard came by the lock.
        unsafe {
            match self.hold {
                Hold::Owned => self.lock.raw.release(),
                Hold::Borrowed => self.lock.raw.give_back(),
            }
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
            while lock.raw.0.load(Relaxed) & WANTED == 0 {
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
