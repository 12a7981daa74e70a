//! What the background thread does, and when it sleeps.

use super::chore::Chore;
use super::purger::{Purger, Schedule};
use super::{ACTIVE, BELL, BUSY, LEAD, RECONFIGURED, STOP, WATCH};
use crate::cpu::heap::HEAP;
use crate::cpu::{config, refill};
use crate::{learn, os};
use core::time::Duration;

const LEARNING_STEP: Duration = Duration::from_millis(7);

/// Learning goes on for this many steps after a thread was last busy or an arm last changed.
const STEPS_AFTER_BUSY: usize = 8;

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
    let (mut learning, mut purger) = (Chore::default(), Purger::default());
    // On a single processor, faulting in ahead would take nothing off the program.
    let lead = if os::processors() > 1 { LEAD } else { 0 };
    let mut is_privileged = true;
    loop {
        let (flags, now, config) = (BELL.take(), os::now(), *config::current());
        if flags & STOP != 0 {
            return;
        }
        // For changes that reached the kernel past every wrapper.
        is_privileged = is_privileged && os::follow_main_thread();
        let step = config.learn.then_some(LEARNING_STEP);
        if flags & lead != 0 {
            HEAP.fault_ahead();
        }
        if flags & BUSY != 0 {
            learning.owe(STEPS_AFTER_BUSY, now);
        }
        if flags & (ACTIVE | RECONFIGURED) != 0 {
            purger.note_activity(now);
        }
        if flags & WATCH != 0 {
            lookout.rouse(Lookout::SHORTEST_PAUSE, now);
        }
        lookout.look_if_due(now);
        let is_purge_due = purger.take_turn(Schedule::of(&config), now);
        if is_purge_due {
            purger.report(Schedule::of(&config), now);
        }
        if (learning.take_turn(step, now) || is_purge_due) && learn::step() {
            learning.owe(STEPS_AFTER_BUSY, now);
        }
        // Any slow path from here on rings the bell, so none can slip in behind the last purge.
        refill::advance_epoch();
        let schedule = Schedule::of(&config);
        if is_purge_due && purger.tick(schedule, now) && HEAP.promote() {
            lookout.rouse(Lookout::CALM_PAUSE, now);
        }
        let mut wanted = STOP | RECONFIGURED | lead;
        if lookout.due.is_none() || lookout.pause > Lookout::SHORTEST_PAUSE {
            wanted |= WATCH;
        }
        if learning.owed == 0 && step.is_some() {
            wanted |= BUSY;
        }
        if purger.is_waiting(schedule) {
            wanted |= ACTIVE;
        }
        let deadlines = [
            learning.deadline(step),
            purger.deadline(schedule),
            lookout.due,
        ];
        BELL.sleep(wanted, deadlines.into_iter().flatten().min());
    }
}
