//! The learner of one size class: turns events into rewards, and rewards into a policy.
//!
//! Costs are shares of a thread's time. Cached memory is priced in the same unit.

use super::bandit::Bandit;
use super::event::Event;
use super::policy::{ARM_COUNT, DEFAULT_ARM, Policy};
use crate::size_class::Class;
use core::time::Duration;

/// Slow-path work in nanoseconds: for a batch, for each block in it, on top of that for a block
/// that goes through a span, and for a batch that undoes the one before.
const BATCH_NANOS: f32 = 100.0;
const BLOCK_NANOS: f32 = 0.3;
const SORTED_NANOS: f32 = 3.0;
const REVERSAL_NANOS: f32 = 100.0;

/// A list that may hold 1 MiB costs as much as 1% of its thread's time. The cost goes with the square
/// of the size: a thread has many short lists, and must not pay a little time for each.
const MEBIBYTE_COST: f32 = 0.01;

/// The cost that halves the reward.
const HALF_REWARD_COST: f32 = 0.01;

/// An arm that could not save this much is not worth a trial.
const WORTH_A_TRIAL: f32 = 0.0002;

const DISCOUNT: f32 = 0.9;
const EXPLORATION: f32 = 0.02;
const UNTAUGHT: Bandit<ARM_COUNT> = Bandit::new(DISCOUNT, EXPLORATION);

/// A reward this far from its arm's mean shows a new phase, and voids what the other arms earned.
const NEW_PHASE: f32 = 0.15;

/// A shorter window shows how a thread starts, not how an arm serves it.
const MIN_WINDOW: Duration = Duration::from_millis(1);

/// The pre-warm amount settles where about four threads in five need no second refill at once.
const PREWARM_UP: f32 = 1.2;
const PREWARM_DOWN: f32 = 0.955;

/// The events of one arm since the last decision, added up.
#[derive(Clone, Copy, Default)]
struct Observed {
    nanos: f32,
    batches: f32,
    blocks: f32,
    /// Slow-path work that does not depend on how the blocks are batched.
    block_work: f32,
    reversals: f32,
    limit_nanos: f32,
}

impl Observed {
    fn limit(&self) -> f32 {
        self.limit_nanos / self.nanos
    }

    fn cost(&self, class: Class) -> f32 {
        self.work(self.batches) + memory_cost(class, self.limit())
    }

    fn work(&self, batches: f32) -> f32 {
        (batches * BATCH_NANOS + self.reversals * REVERSAL_NANOS + self.block_work) / self.nanos
    }

    /// About the least that the same demand could cost with another policy. A shorter list moves no
    /// fewer blocks. A longer one absorbs its extra length at each turn, and might end all misses
    /// as soon as it has doubled.
    fn least_cost_with(&self, class: Class, policy: Policy) -> f32 {
        let threshold = f32::from(policy.threshold);
        let batches = self.blocks / f32::from(policy.refill);
        if threshold <= self.limit() {
            return self.work(self.batches.max(batches)) + memory_cost(class, threshold);
        }
        let absorbed = (threshold - self.limit()) * self.reversals;
        if absorbed >= self.blocks {
            return memory_cost(class, threshold.min(2.0 * self.limit()));
        }
        let remaining = 1.0 - absorbed / self.blocks;
        self.work(self.batches.min(batches)) * remaining + memory_cost(class, threshold)
    }
}

fn memory_cost(class: Class, blocks: f32) -> f32 {
    let mebibytes = blocks * class.size() as f32 / (1 << 20) as f32;
    MEBIBYTE_COST * mebibytes * mebibytes
}

/// Pure: it sees only events, and yields only a policy.
pub(super) struct ClassLearner {
    bandit: Bandit<ARM_COUNT>,
    observed: [Option<Observed>; ARM_COUNT],
    arm: usize,
    prewarm: Option<f32>,
    /// Each thread has one vote on pre-warming.
    newest_voter: u32,
}

impl ClassLearner {
    pub(super) const fn new() -> Self {
        Self {
            bandit: UNTAUGHT,
            observed: [None; ARM_COUNT],
            arm: DEFAULT_ARM,
            prewarm: None,
            newest_voter: 0,
        }
    }

    pub(super) fn observe(&mut self, event: &Event) {
        if event.thread > self.newest_voter && event.miss_streak > 0 {
            self.newest_voter = event.thread;
            let policy = self.policy(event.class);
            let step = if event.miss_streak > 1 {
                PREWARM_UP
            } else {
                PREWARM_DOWN
            };
            let prewarm = self.prewarm.unwrap_or(policy.prewarm.into()) * step;
            self.prewarm = Some(prewarm.clamp(1.0, policy.refill.into()));
        }
        let traffic = event.traffic;
        if traffic.overridden || event.window < MIN_WINDOW {
            return;
        }
        let nanos = event.window.as_secs_f32() * 1e9;
        let sum = self.observed[usize::from(event.arm)].get_or_insert_default();
        sum.nanos += nanos;
        sum.batches += traffic.batches as f32;
        sum.blocks += traffic.blocks as f32;
        sum.block_work +=
            traffic.blocks as f32 * BLOCK_NANOS + traffic.sorted as f32 * SORTED_NANOS;
        sum.reversals += traffic.reversals as f32;
        sum.limit_nanos += f32::from(event.limit) * nanos;
    }

    /// Credits each arm with what was seen under it, and picks the next.
    pub(super) fn decide(&mut self, class: Class) -> Policy {
        let observed = core::mem::take(&mut self.observed);
        for (arm, seen) in observed.iter().enumerate() {
            let Some(seen) = seen else { continue };
            let reward = 1.0 / (1.0 + seen.cost(class) / HALF_REWARD_COST);
            let is_surprise = |mean: f32| (mean - reward).abs() > NEW_PHASE;
            if self.bandit.mean(arm).is_some_and(is_surprise) {
                self.bandit = UNTAUGHT;
            }
            self.bandit.reward(arm, reward);
        }
        // Reports lag behind, so a new arm stays until its first one is in.
        if let Some(seen) = observed[self.arm] {
            let is_promising = |arm: usize| {
                let least = seen.least_cost_with(class, Policy::new(class, arm, None));
                least + WORTH_A_TRIAL < seen.cost(class)
            };
            // Shorter lists than the default save little memory, and their trials make calls slow.
            let arms = (DEFAULT_ARM..ARM_COUNT).filter(|&arm| arm == self.arm || is_promising(arm));
            self.arm = self.bandit.select_among(arms).unwrap_or(self.arm);
        }
        self.policy(class)
    }

    fn policy(&self, class: Class) -> Policy {
        let prewarm = self.prewarm.map(|prewarm| prewarm.round() as usize);
        Policy::new(class, self.arm, prewarm)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::learn::event::Traffic;

    const CLASS: Class = Class::of_size(256).unwrap();

    /// What a list would report after `bursts` of `depth` allocations and as many frees.
    fn report(policy: Policy, depth: u32, bursts: u32) -> Event {
        let blocks = 2 * bursts * depth.saturating_sub(policy.threshold.into());
        Event {
            thread: 1,
            class: CLASS,
            arm: policy.arm,
            limit: policy.threshold,
            miss_streak: 0,
            window: Duration::from_millis(10),
            traffic: Traffic {
                batches: blocks.div_ceil(policy.refill.into()),
                blocks,
                sorted: blocks,
                reversals: if blocks > 0 { 2 * bursts } else { 0 },
                ..Traffic::NONE
            },
        }
    }

    /// The arms played on steady bursts, with reports one decision late as in a real program.
    fn run(learner: &mut ClassLearner, depth: u32, decisions: usize) -> Vec<u16> {
        let mut earlier = learner.policy(CLASS);
        let decide = |_| {
            learner.observe(&report(earlier, depth, 300_000 / depth));
            earlier = learner.policy(CLASS);
            learner.decide(CLASS).arm
        };
        (0..decisions).map(decide).collect()
    }

    #[test]
    fn takes_longer_lists_for_as_long_as_bursts_need_them() {
        let mut learner = ClassLearner::new();
        for (depth, best) in [(4000, 3), (50, 2), (900, 2), (4000, 3), (200, 2)] {
            let played = run(&mut learner, depth, 200);
            let hits = played[60..].iter().filter(|&&arm| arm == best).count();
            assert!(hits > 110, "{depth}: {played:?}");
        }
    }

    #[test]
    fn a_stream_that_no_list_could_hold_gets_no_longer_one() {
        let mut learner = ClassLearner::new();
        for _ in 0..200 {
            let mut stream = report(learner.policy(CLASS), 300_000, 1);
            stream.traffic.reversals = 0;
            learner.observe(&stream);
            assert!(usize::from(learner.decide(CLASS).arm) <= DEFAULT_ARM);
        }
    }

    #[test]
    fn credit_goes_to_the_arm_that_was_in_force() {
        let mut learner = ClassLearner::new();
        learner.observe(&report(Policy::new(CLASS, 0, None), 4000, 100));
        assert_eq!(usize::from(learner.decide(CLASS).arm), DEFAULT_ARM);
        assert_eq!(learner.bandit.select(), 1, "only arm 0 has been tried");
    }

    #[test]
    fn prewarming_follows_what_new_threads_need() {
        let (mut learner, mut thread) = (ClassLearner::new(), 0);
        for need in [100u16, 3] {
            for _ in 0..200 {
                let policy = learner.decide(CLASS);
                thread += 1;
                learner.observe(&Event {
                    thread,
                    miss_streak: need.div_ceil(policy.prewarm),
                    window: Duration::ZERO,
                    ..report(policy, need.into(), 1)
                });
            }
            let prewarm = learner.decide(CLASS).prewarm;
            assert!(prewarm.abs_diff(need) <= need / 3, "{prewarm} for {need}");
        }
    }
}
