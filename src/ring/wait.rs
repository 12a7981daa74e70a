//! Polling before a sleep, shared with the task runtime.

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
