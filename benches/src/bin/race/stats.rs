//! Statistics that one disturbed sample cannot move far.

use serde::Serialize;

/// Interpolates linearly between the two nearest ranks. `values` must not be empty.
fn quantile(values: &[f64], fraction: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = fraction * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    below + (above - below) * rank.fract()
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// Half the interquartile range, as a share of the median.
pub fn spread(values: &[f64]) -> f64 {
    (quantile(values, 0.75) - quantile(values, 0.25)) / 2.0 / median(values)
}

/// A positive figure, such as a ratio, and how far it can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Estimate {
    pub value: f64,
    /// The 95% confidence interval, if there were enough values.
    pub interval: Option<[f64; 2]>,
}

impl Estimate {
    /// With fewer, all lie on one side of the true median more than one time in twenty.
    pub const FEWEST_VALUES: usize = 6;

    /// The interval comes from ranks alone, so it assumes nothing about the shape of the noise.
    pub fn median(values: &[f64]) -> Self {
        let mut sorted = values.to_vec();
        sorted.sort_by(f64::total_cmp);
        let ends = |outside: usize| [sorted[outside], sorted[sorted.len() - 1 - outside]];
        Self {
            value: median(values),
            interval: ranks_outside(values.len()).map(ends),
        }
    }

    /// The errors of the parts are taken as independent, so their logarithms add as squares.
    pub fn geomean(parts: &[Self]) -> Self {
        let count = parts.len() as f64;
        let value = (parts.iter().map(|part| part.value.ln()).sum::<f64>() / count).exp();
        let reach = |end: usize| {
            let square = |part: &Self| Some((part.interval?[end] / part.value).ln().powi(2));
            let sum: Option<f64> = parts.iter().map(square).sum();
            Some((sum?.sqrt() / count).exp())
        };
        let reaches = reach(0).zip(reach(1));
        Self {
            value,
            interval: reaches.map(|(down, up)| [value / down, value * up]),
        }
    }

    /// Whether both ends of the interval are within this share of the value.
    pub fn is_within(self, share: f64) -> bool {
        let is_near = |end: f64| (end / self.value - 1.0).abs() <= share;
        self.interval
            .is_some_and(|ends| ends.into_iter().all(is_near))
    }
}

/// How many of `count` sorted values the interval of their median leaves out at each end.
///
/// Each value falls below the true median as a coin falls heads. This is the largest number of
/// heads that is reached or undercut at most one time in forty.
fn ranks_outside(count: usize) -> Option<usize> {
    // As a logarithm, since the chance of no heads at all underflows in a long race.
    let (mut log_chance, mut total) = (count as f64 * 0.5f64.ln(), 0.0);
    let is_rare = |&heads: &usize| {
        total += log_chance.exp();
        log_chance += ((count - heads) as f64 / (heads + 1) as f64).ln();
        total <= 0.025
    };
    (0..count).take_while(is_rare).last()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_takes_the_middle_of_unsorted_values() {
        assert_eq!(median(&[3.0]), 3.0);
        assert_eq!(median(&[900.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(&[4.0, 1.0, 900.0, 2.0]), 3.0);
    }

    #[test]
    fn spread_is_relative_and_ignores_an_outlier() {
        assert_eq!(spread(&[5.0]), 0.0);
        assert_eq!(spread(&[8.0, 9.0, 10.0, 11.0, 12.0]), 0.1);
        assert_eq!(spread(&[80.0, 90.0, 100.0, 110.0, 9000.0]), 0.1);
    }

    #[test]
    fn geomean_lets_a_loss_cancel_an_equal_win() {
        let mean = Estimate::geomean(&[4.0, 0.25].map(|value| Estimate::median(&[value])));
        assert!((mean.value - 1.0).abs() < 1e-12 && mean.interval.is_none());
    }

    #[test]
    fn four_like_parts_halve_the_interval_of_a_geomean() {
        let part = Estimate {
            value: 1.0,
            interval: Some([0.25, 9.0]),
        };
        let [low, high] = Estimate::geomean(&[part; 4]).interval.unwrap();
        assert!((low - 0.5).abs() < 1e-12 && (high - 3.0).abs() < 1e-12);
    }

    #[test]
    fn an_interval_needs_six_values() {
        assert_eq!(ranks_outside(Estimate::FEWEST_VALUES - 1), None);
        assert_eq!(ranks_outside(Estimate::FEWEST_VALUES), Some(0));
    }

    #[test]
    fn intervals_hold_the_true_median_nineteen_times_in_twenty() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (count, trials) in [(6, 4000), (17, 4000), (100, 4000), (1200, 1000)] {
            // A long tail, as times have, about a median of 2.
            let holds = |_: &usize| {
                let values = Vec::from_iter((0..count).map(|_| 1.0 / (1.0 - rng.f64())));
                let [low, high] = Estimate::median(&values).interval.unwrap();
                (low..=high).contains(&2.0)
            };
            let share = (0..trials).filter(holds).count() as f64 / trials as f64;
            assert!((0.935..0.985).contains(&share), "{share} of {count}");
        }
    }
}
