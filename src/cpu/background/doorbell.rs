//! Flags that any thread may raise, and that one thread collects and sleeps on.

use crate::os;
use crate::sync::statics::{AtomicU32, wait, wake_one};
use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use core::time::Duration;

/// Where the sleeper notes which flags should wake it. The flags lie below.
const WANTED_SHIFT: u32 = 8;

pub(super) struct Doorbell(AtomicU32);

impl Doorbell {
    pub(super) const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// Raises `flags`. This is a system call only if the sleeper asked for one of them.
    pub(super) fn ring(&self, flags: u8) {
        let flags = u32::from(flags);
        let old = self.0.fetch_or(flags, AcqRel);
        if old >> WANTED_SHIFT & flags & !old != 0 {
            wake_one(&self.0);
        }
    }

    /// Whether `flags` were all raised a moment ago. Asking writes no shared memory.
    pub(super) fn is_ringing(&self, flags: u8) -> bool {
        self.0.load(Relaxed) as u8 & flags == flags
    }

    /// Lowers every flag, and returns those that were raised.
    pub(super) fn take(&self) -> u8 {
        self.0.swap(0, AcqRel) as u8
    }

    /// Sleeps until one of `flags` is raised, or [`os::now`] reaches the deadline.
    pub(super) fn sleep(&self, flags: u8, deadline: Option<Duration>) {
        let wanted = u32::from(flags) << WANTED_SHIFT;
        loop {
            let word = self.0.fetch_or(wanted, AcqRel) | wanted;
            let timeout = deadline.map(|deadline| deadline.saturating_sub(os::now()));
            if word as u8 & flags != 0 || timeout == Some(Duration::ZERO) {
                return;
            }
            wait(&self.0, word, timeout);
        }
    }
}

#[cfg(all(test, loom))]
mod loom_tests {
    use super::*;
    use loom::{sync::Arc, thread};

    #[test]
    fn a_wanted_flag_always_wakes_the_sleeper_and_none_is_lost() {
        loom::model(|| {
            let bell = Arc::new(Doorbell::new());
            bell.take();
            let ringers = [1, 2].map(|flag| {
                let bell = bell.clone();
                thread::spawn(move || bell.ring(flag))
            });
            bell.sleep(2, None);
            let early = bell.take();
            assert_ne!(early & 2, 0);
            ringers.into_iter().for_each(|t| t.join().unwrap());
            assert_eq!(early + bell.take(), 3);
        });
    }
}
