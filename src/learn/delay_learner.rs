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

/// What it takes to discard a MiB and fault it in again, in microseconds.
const HUGE_FAULT_MICROS: f32 = 130.0;
const SMALL_FAULT_MICROS: f32 = 830.0;

/// An idle MiB, for a tick. That prices a core at 16 GiB, twice what a rented machine has: speed comes
/// first. It makes memory on huge pages worth keeping for two seconds.
const IDLE_MICROS: f32 = TICK.as_micros() as f32 / 16_384.0;

/// Costs fade by this at each tick, to a half in about ten seconds.
const FADING: f32 = 0.99;

/// So many MiB count as freed for good at each tick. Without evidence, the delay is then short.
const PRIOR: f32 = 0.001;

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
    ticks: usize,
    bandit: Bandit<ARMS>,
    arm: usize,
}

impl DelayLearner {
    pub(super) const fn new() -> Self {
        Self {
            needed: [0.0; LONGEST + 1],
            costs: [0.0; ARMS],
            ticks: 0,
            bandit: UNTAUGHT,
            arm: DEFAULT_DELAY_ARM,
        }
    }

    pub(super) fn arm(&self) -> usize {
        self.arm
    }

    pub(super) fn observe(&mut self, event: &Demand) {
        let fault_micros = match event.has_huge_pages {
            true => HUGE_FAULT_MICROS,
            false => SMALL_FAULT_MICROS,
        };
        // The purger sleeps while the program does, so a window may be many ticks long.
        let ticks = event.window.div_duration_f32(TICK).round() as usize;
        for _ in 1..ticks.min(LONGEST + 2) {
            self.replay_tick(mebibytes(event.at_start), fault_micros);
        }
        self.replay_tick(mebibytes(event.peak), fault_micros);
        // No program that ends before the first purge by the default delay is explored on.
        if self.ticks >= DELAYS[DEFAULT_DELAY_ARM] {
            self.decide(event.arm.into());
        }
    }

    /// Charges every arm for the memory whose idle time has just ended, by use or by age.
    fn replay_tick(&mut self, need: f32, fault_micros: f32) {
        let needed = &self.needed;
        let expired = (needed[LONGEST] - needed[LONGEST - 1].max(need)).max(0.0) + PRIOR;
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
                    + (reused - kept) * (delay as f32 * IDLE_MICROS + fault_micros);
            }
            *cost = *cost * FADING + micros;
        }
        self.needed.rotate_right(1);
        self.needed[0] = need;
        (self.needed.iter_mut()).for_each(|most| *most = most.max(need));
        self.ticks = self.ticks.saturating_add(1);
    }

    /// Credits the arm that was in force, and picks the next.
    fn decide(&mut self, in_force: usize) {
        let costs = self.costs;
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
    fn run(learner: &mut DelayLearner, job: (usize, usize, bool), jobs: usize) -> Vec<usize> {
        let (mib, period, has_huge_pages) = job;
        let tick = |tick: usize| {
            learner.observe(&Demand {
                arm: learner.arm() as u8,
                window: TICK,
                at_start: 20 << 20,
                peak: (20 + usize::from(tick.is_multiple_of(period)) * mib) << 20,
                has_huge_pages,
            });
            DELAYS[learner.arm()]
        };
        (0..jobs * period).map(tick).collect()
    }

    #[test]
    fn keeps_what_comes_back_soon_and_follows_a_change() {
        let mut learner = DelayLearner::new();
        for (period, delay) in [(12, 20), (40, 1), (7, 8), (60, 1), (3, 4)] {
            let played = run(&mut learner, (200, period, true), 800 / period);
            let late = &played[played.len() / 2..];
            // A longer delay costs nothing more while all of the memory comes back.
            let is_right = |&played: &usize| played == delay || delay > 1 && played > delay;
            assert!(late.iter().all(is_right), "{period}: {played:?}");
        }
    }

    #[test]
    fn one_regret_is_enough() {
        let played = run(&mut DelayLearner::new(), (200, 12, true), 4);
        assert!(played[12..].iter().all(|&delay| delay == 20), "{played:?}");
    }

    #[test]
    fn dearer_faults_are_worth_a_longer_wait() {
        for (has_huge_pages, delay) in [(true, 1), (false, 20)] {
            let played = run(&mut DelayLearner::new(), (200, 20, has_huge_pages), 5);
            assert_eq!(played.last(), Some(&delay));
        }
    }

    #[test]
    fn a_short_program_keeps_the_default_and_a_small_churn_asks_for_no_more() {
        let played = run(&mut DelayLearner::new(), (3, 5, true), 20);
        assert!(played[..7].iter().all(|&delay| delay == 8), "{played:?}");
        assert!(played[20..].iter().all(|&delay| delay == 1), "{played:?}");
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
                    has_huge_pages: true,
                });
            }
            assert_eq!(DELAYS[learner.arm()], delay);
        }
    }
}
