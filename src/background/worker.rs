//! What the background thread does, and when it sleeps.

use super::{ACTIVE, BELL, BUSY, RECONFIGURED, STOP, WATCH, purge, purge_interval};
use crate::heap::{HEAP, Reach};
use crate::{config, learn, os, refill};
use core::time::Duration;

const LEARNING_STEP: Duration = Duration::from_millis(7);

/// Learning goes on for this many steps after a thread was last busy or an arm last changed.
const STEPS_AFTER_BUSY: u32 = 8;

/// One purge notes what is free, and the next returns what still is. Likewise one closes the caches,
/// and the next empties them. So no cache can fill up while the thread sleeps.
const PURGES_AFTER_ACTIVITY: u32 = 2;

/// More than one thread's cache holds.
const POOL_BYTES: usize = 8 << 20;

/// Something to do a number of times more, at an interval.
#[derive(Default)]
struct Chore {
    owed: u32,
    /// When it was last done, or else first owed.
    since: Duration,
}

impl Chore {
    fn owe(&mut self, times: u32, now: Duration) {
        if core::mem::replace(&mut self.owed, times) == 0 {
            self.since = now;
        }
    }

    fn deadline(&self, interval: Option<Duration>) -> Option<Duration> {
        (self.owed > 0).then(|| self.since.checked_add(interval?))?
    }

    /// Whether to do it now, which counts as doing it.
    fn take_turn(&mut self, interval: Option<Duration>, now: Duration) -> bool {
        let is_due = self.deadline(interval).is_some_and(|due| due <= now);
        if is_due {
            (self.owed, self.since) = (self.owed - 1, now);
        }
        is_due
    }
}

/// Looks for memory that the program is filling on small pages: often while there is some, and then
/// at ever longer pauses.
#[derive(Default)]
struct Lookout {
    pause: Duration,
    due: Option<Duration>,
}

impl Lookout {
    const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
    /// Collapsing stalls a thread that writes nearby, so it waits until a fill seems to be over.
    const CALM_PAUSE: Duration = Duration::from_millis(16);
    const LONGEST_PAUSE: Duration = Duration::from_millis(512);

    fn rouse(&mut self, pause: Duration, now: Duration) {
        if self.due.is_none_or(|due| due > now + pause) {
            (self.pause, self.due) = (pause, Some(now + pause));
        }
    }

    fn look_if_due(&mut self, now: Duration) {
        if self.due.is_some_and(|due| due <= now) {
            self.pause = match HEAP.watch() {
                true => Self::SHORTEST_PAUSE,
                false if self.pause >= Self::CALM_PAUSE && HEAP.promote() => Self::CALM_PAUSE,
                false => 2 * self.pause,
            };
            self.due = (self.pause <= Self::LONGEST_PAUSE).then(|| os::now() + self.pause);
        }
    }
}

pub(super) fn run() {
    let mut lookout = Lookout::default();
    let (mut learning, mut purging) = (Chore::default(), Chore::default());
    let mut is_privileged = true;
    loop {
        let (flags, now, config) = (BELL.take(), os::now(), *config::current());
        if flags & STOP != 0 {
            return;
        }
        // For changes that reached the kernel past every wrapper.
        is_privileged = is_privileged && os::follow_main_thread();
        let (step, delay) = (
            config.learn.then_some(LEARNING_STEP),
            purge_interval(&config),
        );
        if flags & BUSY != 0 {
            learning.owe(STEPS_AFTER_BUSY, now);
        }
        if flags & (ACTIVE | RECONFIGURED) != 0 {
            purging.owe(PURGES_AFTER_ACTIVITY, now);
        }
        if flags & WATCH != 0 {
            lookout.rouse(Lookout::SHORTEST_PAUSE, now);
        }
        lookout.look_if_due(now);
        let is_purge_due = purging.take_turn(delay, now);
        if (learning.take_turn(step, now) || is_purge_due) && learn::step() {
            learning.owe(STEPS_AFTER_BUSY, now);
        }
        // Any slow path from here on rings the bell, so none can slip in behind the last purge.
        refill::advance_epoch();
        if is_purge_due {
            let collected = refill::collect_idle(None);
            // The heap cannot know that these blocks have been idle already, and would wait again.
            let is_all_idle = purging.owed == 0 && collected > POOL_BYTES;
            purge(if is_all_idle { Reach::All } else { Reach::Idle });
            if HEAP.promote() {
                lookout.rouse(Lookout::CALM_PAUSE, now);
            }
            if collected > 0 {
                purging.owe(purging.owed.max(1), now);
            }
        }
        let mut wanted = STOP | RECONFIGURED;
        if lookout.due.is_none() || lookout.pause > Lookout::SHORTEST_PAUSE {
            wanted |= WATCH;
        }
        for (chore, interval, flag) in [(&learning, step, BUSY), (&purging, delay, ACTIVE)] {
            if chore.owed == 0 && interval.is_some() {
                wanted |= flag;
            }
        }
        let deadlines = [
            learning.deadline(step),
            purging.deadline(delay),
            lookout.due,
        ];
        BELL.sleep(wanted, deadlines.into_iter().flatten().min());
    }
}
