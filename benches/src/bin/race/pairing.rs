//! Ratios from paired rounds, and when there have been enough rounds.

use crate::lineup::{BASELINES, Contestant};
use crate::stats::Estimate;
use anyhow::{Result, ensure};
use banditalloc_benches::contestant::Sample;
use banditalloc_benches::workloads::Group;
use clap::{Args, value_parser};
use std::time::Duration;

/// A few rounds can agree by chance, so a narrow interval ends a heat only after this many.
const ROUNDS_TO_TRUST: usize = 10;

/// The options of the method.
#[derive(Args)]
pub struct Pairing {
    /// Take ratios against this contestant [default: the faster mimalloc build, or the first]
    #[arg(long, value_name = "LABEL")]
    baseline: Option<String>,
    /// Take exactly this many samples of each contestant on each workload
    #[arg(short, long, value_parser = value_parser!(u16).range(1..), conflicts_with_all = ["precision", "budget"])]
    rounds: Option<u16>,
    /// End a workload's rounds once every interval is within this many percent of its ratio
    #[arg(long, value_name = "PERCENT", default_value_t = 2.0, value_parser = positive)]
    precision: f64,
    /// Or once they have taken this long, and there are the six that an interval needs
    #[arg(long, value_name = "SECONDS", default_value_t = 10.0, value_parser = positive)]
    budget: f64,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok();
    (number.filter(|&number: &f64| number > 0.0 && number.is_finite()))
        .ok_or("expected a number above 0")
}

impl Pairing {
    /// The contestants of which the fastest on each workload is its baseline.
    pub fn candidates(&self, contestants: &[Contestant]) -> Result<Vec<usize>> {
        let labelled = |labels: &[&str]| {
            let has_label = |&index: &usize| labels.contains(&contestants[index].label.as_str());
            Vec::from_iter((0..contestants.len()).filter(has_label))
        };
        let Some(label) = &self.baseline else {
            let usual = labelled(&BASELINES);
            return Ok(if usual.is_empty() { vec![0] } else { usual });
        };
        let named = labelled(&[label]);
        ensure!(
            !named.is_empty(),
            "--baseline names `{label}`, which is not racing"
        );
        Ok(named)
    }

    /// Whether these `samples`, by contestant and then by round, are enough.
    pub fn is_done(
        &self,
        group: Group,
        samples: &[Vec<Sample>],
        candidates: &[usize],
        spent: Duration,
    ) -> bool {
        let rounds = samples[0].len();
        if let Some(fixed) = self.rounds {
            return rounds >= fixed.into();
        }
        if !group.is_timed() {
            return rounds >= if group.runs_at_once() { 1 } else { 5 };
        }
        let is_narrow = || {
            let baseline = &samples[fastest(samples, candidates)];
            let ratios = samples
                .iter()
                .flat_map(|own| [Some(speed(own, baseline)), mean_rss(own, baseline)]);
            (ratios.flatten()).all(|ratio| ratio.is_within(self.precision / 100.0))
        };
        rounds >= Estimate::FEWEST_VALUES && spent.as_secs_f64() >= self.budget
            || rounds >= ROUNDS_TO_TRUST && is_narrow()
    }
}

/// Which of the `candidates` is fastest.
pub fn fastest(samples: &[Vec<Sample>], candidates: &[usize]) -> usize {
    let speed = |index: usize| speed(&samples[index], &samples[candidates[0]]).value;
    let fastest = (candidates.iter()).max_by(|&&a, &&b| speed(a).total_cmp(&speed(b)));
    *fastest.expect("there is a candidate")
}

/// Pairing the samples by round cancels a slow drift in the machine's speed.
fn ratio(
    above: &[Sample],
    below: &[Sample],
    field: fn(&Sample) -> Option<f64>,
) -> Option<Estimate> {
    let rounds = above.iter().zip(below);
    let ratios = rounds.map(|(above, below)| Some(field(above)? / field(below)?));
    Some(Estimate::median(&ratios.collect::<Option<Vec<_>>>()?))
}

pub fn speed(own: &[Sample], baseline: &[Sample]) -> Estimate {
    ratio(baseline, own, |sample| Some(sample.seconds)).expect("every sample has a time")
}

pub fn peak_rss(own: &[Sample], baseline: &[Sample]) -> Option<Estimate> {
    ratio(own, baseline, |sample| Some(sample.peak_rss_bytes? as f64))
}

pub fn mean_rss(own: &[Sample], baseline: &[Sample]) -> Option<Estimate> {
    ratio(own, baseline, |sample| Some(sample.mean_rss_bytes? as f64))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::Options;
    use crate::sampling::tests::{contestants, heat};
    use clap::Parser;

    fn pairing(args: &str) -> Pairing {
        Options::parse_from(args.split(' ')).pairing
    }

    /// Whether a heat ends after `ROUNDS` in which one contestant is off by `noise` every other time.
    fn ends<const ROUNDS: usize>(args: &str, noise: f64, seconds: u64) -> bool {
        let noisy = std::array::from_fn(|round| 1.0 + noise * (round % 2) as f64);
        let samples = heat("pair", &[[1.0; ROUNDS], noisy]).samples;
        pairing(args).is_done(
            Group::Synthetic,
            &samples,
            &[0],
            Duration::from_secs(seconds),
        )
    }

    #[test]
    fn rounds_go_on_until_the_intervals_are_narrow() {
        assert!(!ends::<9>("race", 0.01, 0));
        assert!(ends::<10>("race", 0.01, 0));
        assert!(!ends::<10>("race", 0.1, 0));
        assert!(ends::<10>("race --precision 6", 0.1, 0));
    }

    #[test]
    fn the_budget_ends_the_rounds_once_there_is_an_interval() {
        assert!(!ends::<5>("race --budget 3", 0.5, 3));
        assert!(ends::<6>("race --budget 3", 0.5, 3));
        assert!(!ends::<6>("race --budget 4", 0.5, 3));
    }

    #[test]
    fn a_fixed_count_overrides_both() {
        assert!(ends::<2>("race -r 2", 0.5, 0));
        assert!(!ends::<20>("race -r 21", 0.0, 1000));
    }

    #[test]
    fn a_named_baseline_must_race() {
        let contestants = contestants(&["ours", "mimalloc", "old"]);
        let candidates = |args| pairing(args).candidates(&contestants).ok();
        assert_eq!(candidates("race"), Some(vec![1]));
        assert_eq!(candidates("race --baseline old"), Some(vec![2]));
        assert_eq!(candidates("race --baseline new"), None);
    }
}
