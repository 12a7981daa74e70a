//! Timed purges on the background thread.
//!
//! They come in ticks. Every tick returns the free pages that have been unneeded for the delay, and
//! some ticks are thorough: they also take blocks from parked threads, and pages from idle spans. A
//! delay that the user gave is one tick, and a learned one is several.

use super::chore::Chore;
use crate::cpu::config::Config;
use crate::cpu::heap::{HEAP, Keep, Reach};
use crate::cpu::refill;
use crate::learn;
use crate::learn::event::Demand;
use crate::learn::policy::{self, DEFAULT_DELAY_ARM, DELAYS, SLACK, TICK};
use core::time::Duration;

/// Purging more often than this would only burn time.
const SHORTEST_TICK: Duration = Duration::from_millis(1);

/// A span that is swept loses its huge page, so that comes no sooner however short the learned delay.
const FEWEST_TICKS_TO_SWEEP: usize = 4;

/// The time between two purges by the delay in the settings.
pub(super) fn fixed_interval(config: &Config) -> Option<Duration> {
    (config.purge_delay).map(|delay| delay.max(SHORTEST_TICK))
}

/// A thorough purge.
pub(super) fn purge(reach: Reach) {
    HEAP.purge(if HEAP.is_near_limit() {
        Reach::All
    } else {
        reach
    });
    refill::count_purge();
}

#[derive(Clone, Copy)]
pub(super) struct Schedule {
    tick: Option<Duration>,
    keep: Keep,
    /// Every so many ticks, one is thorough.
    stride: usize,
    arm: Option<usize>,
}

impl Schedule {
    pub(super) fn of(config: &Config) -> Self {
        if !config.learns_purge_delay() {
            return Self {
                tick: fixed_interval(config),
                keep: Keep::ONE_TICK,
                stride: 1,
                arm: None,
            };
        }
        let (arm, usual) = (policy::delay_arm(), DELAYS[DEFAULT_DELAY_ARM]);
        Self {
            tick: Some(TICK),
            keep: Keep {
                ticks: DELAYS[arm],
                slack: SLACK,
                slack_ticks: DELAYS[arm].max(usual),
            },
            stride: DELAYS[arm].clamp(FEWEST_TICKS_TO_SWEEP, usual),
            arm: Some(arm),
        }
    }

    /// After so many ticks without a slow path, all free memory has been idle for the delay. One of
    /// them has closed the caches, so that none can fill up while the thread sleeps.
    fn ticks_to_rest(&self) -> usize {
        self.keep.ticks.max(self.stride) + 1
    }
}

#[derive(Default)]
pub(super) struct Purger {
    chore: Chore,
    /// Ticks since the last slow path, and since the last thorough one.
    quiet_ticks: usize,
    light_ticks: usize,
    /// When the last tick was, and what the heap occupied after it.
    last: Option<(Duration, usize)>,
}

impl Purger {
    pub(super) fn note_activity(&mut self, now: Duration) {
        self.quiet_ticks = 0;
        self.chore.owe(usize::MAX, now);
    }

    /// Whether only a slow path can give it more to do.
    pub(super) fn is_waiting(&self, schedule: Schedule) -> bool {
        self.chore.owed == 0 && schedule.tick.is_some()
    }

    pub(super) fn deadline(&self, schedule: Schedule) -> Option<Duration> {
        self.chore.deadline(schedule.tick)
    }

    /// Whether a tick is due, in which case [`tick`](Self::tick) must follow.
    pub(super) fn take_turn(&mut self, schedule: Schedule, now: Duration) -> bool {
        self.chore.take_turn(schedule.tick, now)
    }

    /// Tells the learner what the program needed since the last tick.
    pub(super) fn report(&self, schedule: Schedule, now: Duration) {
        let peak = HEAP.peak_of_tick();
        let (then, at_start) = self.last.unwrap_or((now, peak));
        if let Some(arm) = schedule.arm {
            learn::report_demand(Demand {
                arm: arm as u8,
                window: now.saturating_sub(then),
                at_start,
                peak,
            });
        }
    }

    /// Tells whether the tick was thorough.
    pub(super) fn tick(&mut self, schedule: Schedule, now: Duration) -> bool {
        (self.quiet_ticks, self.light_ticks) = (self.quiet_ticks + 1, self.light_ticks + 1);
        let is_last = self.quiet_ticks >= schedule.ticks_to_rest();
        let is_thorough = is_last || self.light_ticks >= schedule.stride;
        if is_thorough {
            self.light_ticks = 0;
            refill::collect_idle(None);
            purge(match is_last {
                true => Reach::All,
                false => Reach::Idle(schedule.keep),
            });
        } else {
            HEAP.trim(Reach::Idle(schedule.keep));
        }
        if is_last {
            self.chore.owed = 0;
        }
        self.last = Some((now, HEAP.peak_of_tick()));
        is_thorough
    }
}
