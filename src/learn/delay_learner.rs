//! The learner of the purge delay: how long free memory is kept before it goes back to the system.
//!
//! Keeping memory costs for as long as it lies idle, and returning it costs page faults if it is wanted
//! again. Each report tells how much the program needed during one tick. From a run of those it is
//! known how long each part of the heap lay idle, and so what any delay would have cost.

use super::bandit::Bandit;
use super::event::Demand;
use super::policy::{DEFAULT_DELAY_ARM, DELAYS, SLACK, TICK};

const ARMS: usize = DELAYS.len();
const LONGEST: usize = DELAYS[ARMS - 1];

/// What it takes to discard a MiB and fault it in again, in microseconds. It is 130 on huge pages, 830 on
/// small ones, and 1,400 on either once the host of a virtual machine has taken them back.
const FAULT_MICROS: f32 = 830.0;

/// An idle MiB, for a tick. That prices a core at 8 GiB, about as rented machines do.
const IDLE_MICROS: f32 = TICK.as_micros() as f32 / 8192.0;

/// Costs fade by this at each tick, to a half in about ten seconds.
const FADING: f32 = 0.99;

/// Added to every cost, so that the default stays until some MiB have spoken against it.
const INERTIA_MICROS: f32 = 5000.0;

/// An arm is tried only if it would have cost less than this share of the one in force.
const WORTH_A_TRIAL: f32 = 0.9;

const UNTAUGHT: Bandit<ARMS> = Bandit::new(0.8, 0.1);

/// A reward this far from its arm's mean shows a new phase, and voids what the other arms earned.
const NEW_PHASE: f32 = 0.15;

fn mebibytes(bytes: usize) -> f32 {
    bytes as f32 / (1 << 20) as f32
}

/// Pure: it sees only events, and yields only an arm.
pub(super) struct DelayLearner {
    /// For each number of ticks up to the longest delay and one, the most MiB needed in the last so many.
    needed: [f32; LONGEST + 1],
    /// In microseconds.
    costs: [f32; ARMS],
    bandit: Bandit<ARMS>,
    arm: usize,
}

impl DelayLearner {
    pub(super) const fn new() -> Self {
        Self {
            needed: [0.0; LONGEST + 1],
            costs: [0.0; ARMS],
            bandit: UNTAUGHT,
            arm: DEFAULT_DELAY_ARM,
        }
    }

    pub(super) fn arm(&self) -> usize {
        self.arm
    }

    pub(super) fn observe(&mut self, event: &Demand) {
        // The purger sleeps while the program does, so a window may be many ticks long.
        let ticks = event.window.div_duration_f32(TICK).round() as usize;
        for _ in 1..ticks.min(LONGEST + 2) {
            self.replay_tick(mebibytes(event.at_start));
        }
        self.replay_tick(mebibytes(event.peak));
        self.decide(event.arm.into());
    }

    /// Charges every arm for the memory whose idle time has just ended, by use or by age.
    fn replay_tick(&mut self, need: f32) {
        let needed = &self.needed;
        let expired = (needed[LONGEST] - needed[LONGEST - 1].max(need)).max(0.0);
        for (cost, delay) in self.costs.iter_mut().zip(DELAYS) {
            let mut micros = expired * delay as f32 * IDLE_MICROS;
            let mut slack = mebibytes(SLACK);
            for idle in 1..=LONGEST {
                let reused = (need.min(needed[idle]) - needed[idle - 1]).max(0.0);
                let mut kept = if idle < delay { reused } else { 0.0 };
                if (delay..DELAYS[DEFAULT_DELAY_ARM]).contains(&idle) {
                    kept = reused.min(slack);
                    slack -= kept;
                }
                micros += kept * idle as f32 * IDLE_MICROS
                    + (reused - kept) * (delay as f32 * IDLE_MICROS + FAULT_MICROS);
            }
            *cost = *cost * FADING + micros;
        }
        self.needed.rotate_right(1);
        self.needed[0] = need;
        (self.needed.iter_mut()).for_each(|most| *most = most.max(need));
    }

    /// Credits the arm that was in force, and picks the next.
    fn decide(&mut self, in_force: usize) {
        let costs = self.costs.map(|cost| cost + INERTIA_MICROS);
        let mut arms: [usize; ARMS] = core::array::from_fn(|arm| arm);
        arms.sort_unstable_by(|&a, &b| costs[a].total_cmp(&costs[b]));
        // Beside the best arm's cost on the same demand, or a quiet spell would flatter any arm.
        let reward = costs[arms[0]] / costs[in_force];
        let is_surprise = |mean: f32| (mean - reward).abs() > NEW_PHASE;
        if self.bandit.mean(in_force).is_some_and(is_surprise) {
            self.bandit = UNTAUGHT;
        }
        self.bandit.reward(in_force, reward);
        let is_offered =
            |&arm: &usize| arm == self.arm || costs[arm] < WORTH_A_TRIAL * costs[self.arm];
        let offered = arms.into_iter().filter(is_offered);
        self.arm = self.bandit.select_among(offered).unwrap_or(self.arm);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The delays in force over `jobs` of `mib`, one in each `period` of ticks.
    fn run(learner: &mut DelayLearner, mib: usize, period: usize, jobs: usize) -> Vec<usize> {
        let tick = |tick: usize| {
            learner.observe(&Demand {
                arm: learner.arm() as u8,
                window: TICK,
                at_start: 20 << 20,
                peak: (20 + usize::from(tick.is_multiple_of(period)) * mib) << 20,
            });
            DELAYS[learner.arm()]
        };
        (0..jobs * period).map(tick).collect()
    }

    #[test]
    fn keeps_what_comes_back_soon_and_follows_a_change() {
        let mut learner = DelayLearner::new();
        for (period, delay) in [(12, 20), (40, 1), (7, 8), (60, 1), (3, 4)] {
            let played = run(&mut learner, 200, period, 1600 / period);
            let late = &played[played.len() / 2..];
            // A longer delay costs nothing more while all of the memory comes back.
            let is_right = |&played: &usize| played == delay || delay > 1 && played > delay;
            assert!(late.iter().all(is_right), "{period}: {played:?}");
        }
    }

    #[test]
    fn one_regret_is_enough() {
        let played = run(&mut DelayLearner::new(), 200, 12, 4);
        assert!(played[12..].iter().all(|&delay| delay == 20), "{played:?}");
    }

    #[test]
    fn the_default_stays_until_memory_has_failed_to_come_back() {
        let played = run(&mut DelayLearner::new(), 200, 100, 1);
        assert!(
            played[..LONGEST].iter().all(|&delay| delay == 8),
            "{played:?}"
        );
        assert!(
            played[LONGEST + 2..].iter().all(|&delay| delay == 1),
            "{played:?}"
        );
    }

    #[test]
    fn a_small_churn_changes_nothing() {
        let played = run(&mut DelayLearner::new(), 3, 5, 100);
        assert!(played.iter().all(|&delay| delay == 8), "{played:?}");
    }

    #[test]
    fn a_long_window_counts_as_idle_time() {
        for (ticks, delay) in [(12, 20), (1000, 1)] {
            let mut learner = DelayLearner::new();
            for _ in 0..4 {
                learner.observe(&Demand {
                    arm: learner.arm() as u8,
                    window: ticks * TICK,
                    at_start: 0,
                    peak: 100 << 20,
                });
            }
            assert_eq!(DELAYS[learner.arm()], delay);
        }
    }
}
