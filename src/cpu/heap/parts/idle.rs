//! How much of a pool's free memory has not been needed, and for how long.

use super::units::PAGE;

/// The longest that memory can be kept, in ticks.
const HISTORY: usize = 32;

/// How long a timed purge lets free memory stay. A tick is the time from one purge to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Keep {
    pub(crate) ticks: usize,
    /// So many bytes may stay for `slack_ticks` instead.
    pub(crate) slack: usize,
    pub(crate) slack_ticks: usize,
}

impl Keep {
    pub(crate) const ONE_TICK: Self = Self {
        ticks: 1,
        slack: 0,
        slack_ticks: 1,
    };
}

/// For each of the last ticks, newest first, the fewest free dirty pages: so many were not needed.
pub(crate) struct Idle([usize; HISTORY]);

impl Idle {
    pub(crate) const fn new() -> Self {
        Self([0; HISTORY])
    }

    #[inline]
    pub(crate) fn note(&mut self, dirty: usize) {
        self.0[0] = self.0[0].min(dirty);
    }

    /// Ends a tick, and counts the pages that are to be discarded now, of those that are `dirty`.
    pub(crate) fn advance(&mut self, keep: Option<Keep>, dirty: usize) -> usize {
        let overdue = keep.map_or(dirty, |keep| self.overdue(keep));
        (self.0.iter_mut()).for_each(|idle| *idle = idle.saturating_sub(overdue));
        self.0.rotate_right(1);
        self.0[0] = dirty.saturating_sub(overdue);
        overdue
    }

    fn overdue(&self, keep: Keep) -> usize {
        let idle_for = |ticks| self.0.iter().copied().take(ticks).min().unwrap_or(0);
        (idle_for(keep.ticks).saturating_sub(keep.slack / PAGE)).max(idle_for(keep.slack_ticks))
    }
}

/// Which free memory a purge returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// What has not been needed for a while.
    Idle(Keep),
    All,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_page_goes_once_it_has_been_idle_for_the_delay() {
        let mut rng = fastrand::Rng::with_seed(1);
        for ticks in [1, 3, 20] {
            let keep = Keep {
                ticks,
                slack: 0,
                slack_ticks: ticks,
            };
            // The model: the tick in which each free page was freed, the newest last.
            let (mut idle, mut freed_in) = (Idle::new(), Vec::new());
            for tick in 0..500 {
                freed_in.truncate(freed_in.len().saturating_sub(rng.usize(..8)));
                idle.note(freed_in.len());
                freed_in.extend(core::iter::repeat_n(tick, rng.usize(..10)));
                let overdue = freed_in.partition_point(|&freed| freed + ticks <= tick);
                assert_eq!(idle.advance(Some(keep), freed_in.len()), overdue);
                freed_in.drain(..overdue);
            }
        }
    }
}
