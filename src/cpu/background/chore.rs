//! Something that the background thread owes a number of times more, at an interval.

use core::time::Duration;

#[derive(Default)]
pub(super) struct Chore {
    pub(super) owed: usize,
    /// When it was last done, or else first owed.
    since: Duration,
}

impl Chore {
    pub(super) fn owe(&mut self, times: usize, now: Duration) {
        if core::mem::replace(&mut self.owed, times) == 0 {
            self.since = now;
        }
    }

    pub(super) fn deadline(&self, interval: Option<Duration>) -> Option<Duration> {
        (self.owed > 0).then(|| self.since.checked_add(interval?))?
    }

    /// Whether to do it now, which counts as doing it.
    pub(super) fn take_turn(&mut self, interval: Option<Duration>, now: Duration) -> bool {
        let is_due = self.deadline(interval).is_some_and(|due| due <= now);
        if is_due {
            (self.owed, self.since) = (self.owed - 1, now);
        }
        is_due
    }
}
