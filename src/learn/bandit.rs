//! Discounted UCB1: a pure, deterministic multi-armed bandit.

/// Picks among `ARMS` settings by upper confidence bound, forgetting old rewards.
#[derive(Clone, Debug)]
pub(crate) struct Bandit<const ARMS: usize> {
    /// The discounted number of rewards of each arm.
    weights: [f32; ARMS],
    /// The weighted mean of those rewards.
    means: [f32; ARMS],
    discount: f32,
    exploration: f32,
}

impl<const ARMS: usize> Bandit<ARMS> {
    /// Each reward multiplies the weight of all earlier ones by `discount`, in (0, 1].
    /// `exploration` scales the confidence bound: with √2 and a discount of 1 this is plain UCB1.
    pub(crate) const fn new(discount: f32, exploration: f32) -> Self {
        Self {
            weights: [0.0; ARMS],
            means: [0.0; ARMS],
            discount,
            exploration,
        }
    }

    /// Credits `arm` with a reward, clamped to [0, 1]. An unknown arm or a NaN is ignored.
    pub(crate) fn reward(&mut self, arm: usize, reward: f32) {
        if arm >= ARMS || reward.is_nan() {
            return;
        }
        for weight in &mut self.weights {
            *weight *= self.discount;
        }
        self.weights[arm] += 1.0;
        self.means[arm] += (reward.clamp(0.0, 1.0) - self.means[arm]) / self.weights[arm];
    }

    /// The discounted mean reward of `arm`, if it has been tried.
    pub(crate) fn mean(&self, arm: usize) -> Option<f32> {
        (self.weights[arm] > 0.0).then_some(self.means[arm])
    }

    /// The arm to play next: the first untried one, or else the one with the highest bound.
    #[cfg(any(test, feature = "gpu"))]
    pub(crate) fn select(&self) -> usize {
        self.select_among(0..ARMS).unwrap_or(0)
    }

    /// The first untried arm among `arms`, or else the one with the highest bound.
    pub(crate) fn select_among(&self, arms: impl Iterator<Item = usize>) -> Option<usize> {
        let log_total = self.weights.iter().sum::<f32>().max(1.0).ln();
        let bound = |arm: usize| match self.weights[arm] {
            0.0 => f32::INFINITY,
            weight => self.means[arm] + self.exploration * (log_total / weight).sqrt(),
        };
        arms.reduce(|best, arm| if bound(arm) > bound(best) { arm } else { best })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays against noisy rewards with these means, and returns the arms played.
    fn play(bandit: &mut Bandit<4>, means: [f32; 4], rounds: usize, seed: u64) -> Vec<usize> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let round = |_| {
            let arm = bandit.select();
            bandit.reward(arm, means[arm] + (rng.f32() - 0.5) * 0.3);
            arm
        };
        (0..rounds).map(round).collect()
    }

    fn share(played: &[usize], arm: usize) -> f32 {
        played.iter().filter(|&&played| played == arm).count() as f32 / played.len() as f32
    }

    #[test]
    fn converges_on_the_best_arm_wherever_it_is() {
        for (best, seed) in (0..4).cycle().zip(0..40) {
            let mut means = [0.5; 4];
            means[best] = 0.75;
            let played = play(&mut Bandit::new(0.98, 0.1), means, 600, seed);
            assert_eq!(played[..4], [0, 1, 2, 3]);
            assert!(share(&played[100..], best) > 0.85);
        }
    }

    #[test]
    fn regret_grows_logarithmically_without_a_discount() {
        let means = [0.2, 0.8, 0.5, 0.6];
        let played = play(&mut Bandit::new(1.0, 2f32.sqrt()), means, 100_000, 1);
        for rounds in [1000, 10_000, 100_000] {
            let regret: f32 = played[..rounds].iter().map(|&arm| 0.8 - means[arm]).sum();
            // UCB1 plays a worse arm about 2 ln(n) / gap² times.
            let bound = [0.6, 0.3, 0.2].map(|gap| 2.5 * (rounds as f32).ln() / gap);
            assert!(regret < bound.iter().sum(), "{regret} after {rounds}");
        }
    }

    #[test]
    fn only_a_discount_follows_a_change_of_phase() {
        // The old best arm gets no worse, so only exploration can find the new one.
        for (discount, follows) in [(0.98, true), (1.0, false)] {
            let mut bandit = Bandit::new(discount, 0.1);
            play(&mut bandit, [0.6, 0.2, 0.2, 0.2], 3000, 2);
            let played = play(&mut bandit, [0.6, 0.2, 0.85, 0.2], 800, 3);
            assert_eq!(share(&played[400..], 2) > 0.8, follows);
        }
    }

    #[test]
    fn odd_input_changes_nothing_and_only_offered_arms_are_picked() {
        let mut bandit = Bandit::<4>::new(0.9, 0.1);
        bandit.reward(4, 1.0);
        bandit.reward(0, f32::NAN);
        assert_eq!(bandit.select(), 0);
        assert_eq!(bandit.select_among([3, 2].into_iter()), Some(3));
        assert_eq!(bandit.select_among(0..0), None);
    }
}
