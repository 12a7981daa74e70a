//! Feeds a node pool's refill counters to the bandit.

use super::books::{ARMS, Trial};
use crate::learn::bandit::Bandit;

pub(super) const FIRST_ARM: u32 = 3;

type Trials = [Trial; ARMS];

/// Chooses the batch size from the GPU's running sums.
#[derive(Debug)]
pub(super) struct Tuner {
    bandit: Bandit<ARMS>,
    seen: Trials,
}

impl Tuner {
    pub(super) fn new() -> Self {
        Self {
            bandit: Bandit::new(0.99, 0.02),
            seen: Trials::default(),
        }
    }

    /// Rewards each arm for the rounds it has played since the last call, and picks the next.
    pub(super) fn learn(&mut self, trials: Trials) -> usize {
        for (arm, (now, before)) in trials.iter().zip(&self.seen).enumerate() {
            let gain = |field: fn(&Trial) -> u32| field(now).wrapping_sub(field(before)) as f32;
            let allocations = gain(|trial| trial.allocations);
            // Misses and transfers each write a word that all workgroups share. Idle blocks must
            // cost something too, or the biggest batch would always win.
            let cost = gain(|trial| trial.misses)
                + gain(|trial| trial.transfers)
                + gain(|trial| trial.idle_blocks) / 8.0;
            if allocations > 0.0 {
                let reward = allocations / (allocations + 8.0 * cost);
                self.bandit.reward(arm, reward);
            }
        }
        self.seen = trials;
        self.bandit.select()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The arm played most in the last half of 400 rounds, in which demand exceeds the usual by
    /// `burst` blocks every other round.
    fn favourite(tuner: &mut Tuner, burst: u32) -> usize {
        let (mut arm, mut plays) = (0, [0; ARMS]);
        for round in 0..400 {
            let (mut trials, batch) = (tuner.seen, 1u32 << arm);
            trials[arm].allocations = trials[arm].allocations.wrapping_add(64 + burst);
            trials[arm].misses += burst.saturating_sub(batch);
            trials[arm].idle_blocks += batch + batch.saturating_sub(burst);
            plays[arm] += round / 200;
            arm = tuner.learn(trials);
        }
        (0..ARMS).max_by_key(|&arm| plays[arm]).unwrap()
    }

    #[test]
    fn the_batch_follows_the_workload_across_a_wrapping_counter() {
        let mut tuner = Tuner::new();
        tuner.seen[0].allocations = u32::MAX - 1000;
        assert_eq!(favourite(&mut tuner, 0), 0);
        assert_eq!(favourite(&mut tuner, 16), 4);
    }
}
