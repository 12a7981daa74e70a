//! Ways to wait, shared with the task runtime.

use crate::sync::{Condvar, Mutex, MutexGuard};
use std::sync::PoisonError;
use std::time::Duration;
use std::{hint, thread};

/// Loom explores every interleaving, so polling again would only multiply its work.
const MODELLED: bool = cfg!(all(test, loom));
const POLLS: u32 = if MODELLED { 0 } else { 12 };
/// Polling seldom leaves the other side's cache lines alone, and lets its work pile into a batch.
const PAUSES_BETWEEN_POLLS: u32 = 64;

/// Polls for some microseconds, which is less than going to sleep and being woken would cost.
#[inline]
pub(crate) fn spin_until<T>(mut poll: impl FnMut() -> Option<T>) -> Option<T> {
    let mut polls_left = POLLS;
    loop {
        let outcome = poll();
        if outcome.is_some() || polls_left == 0 {
            return outcome;
        }
        polls_left -= 1;
        if polls_left.is_multiple_of(2) {
            thread::yield_now();
        }
        pause(1);
    }
}

/// Idles for the time between so many polls.
pub(crate) fn pause(polls: u32) {
    (0..polls * PAUSES_BETWEEN_POLLS).for_each(|_| hint::spin_loop());
}

/// Locks a mutex whose holders run no foreign code, so that poisoning means nothing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits for a notification or for `length`. Returns whether the time ran out.
pub(super) fn nap<'a>(
    mutex: &'a Mutex<()>,
    condvar: &Condvar,
    guard: MutexGuard<'a, ()>,
    length: Duration,
) -> (MutexGuard<'a, ()>, bool) {
    if MODELLED {
        // Loom's time-outs never fire, so model one that always does.
        drop(guard);
        crate::sync::thread::yield_now();
        return (lock(mutex), true);
    }
    let woken = condvar.wait_timeout(guard, length);
    let (guard, outcome) = woken.unwrap_or_else(PoisonError::into_inner);
    (guard, outcome.timed_out())
}
