//! Turns samples into ratios and geomeans. The JSON report is these types.

use crate::lineup::Contestant;
use crate::options::Options;
use crate::pairing;
use crate::sampling::Heat;
use crate::stats::{Estimate, median, spread};
use crate::verdict::Verdict;
use anyhow::Result;
use banditalloc_benches::contestant::Sample;
use banditalloc_benches::workloads::{Bound, Goal, Group};
use serde::Serialize;

type Covers = fn(&Row) -> bool;

const GEOMEANS: [(&str, Covers); 6] = [
    ("geomean", |row| {
        matches!(row.group, Group::Synthetic | Group::Real | Group::OneShot)
    }),
    ("geomean core", |row| row.is_core),
    ("geomean real", |row| row.group == Group::Real),
    ("geomean one-shot", |row| row.group == Group::OneShot),
    ("geomean shifting", |row| row.group == Group::Shifting),
    ("geomean service", |row| row.group == Group::Service),
];

/// The outcome of a race. Every list of `results` is in the order of `contestants`.
#[derive(Serialize)]
pub struct Summary {
    pub profile: &'static str,
    pub scale: f64,
    /// What the ratios are against, in words.
    pub baseline: String,
    pub contestants: Vec<Contestant>,
    pub workloads: Vec<Row>,
    pub geomeans: Vec<Geomean>,
}

/// One workload.
#[derive(Serialize)]
pub struct Row {
    pub name: &'static str,
    pub group: Group,
    pub is_core: bool,
    pub rounds: usize,
    /// Present if the workload has a goal.
    pub verdict: Option<Verdict>,
    /// The label of the contestant that this row's ratios are against.
    pub baseline: String,
    pub baseline_seconds: f64,
    pub results: Vec<Outcome>,
}

/// One contestant on one workload. Figures are medians over the rounds.
#[derive(Serialize)]
pub struct Outcome {
    pub label: String,
    pub seconds: f64,
    #[serde(flatten)]
    pub ratios: Ratios,
    pub spread: f64,
    pub peak_rss_bytes: Option<f64>,
    pub mean_rss_bytes: Option<f64>,
    pub cached_bytes: Option<f64>,
    pub samples: Vec<Sample>,
}

impl Outcome {
    /// The median of a figure that its samples reported.
    pub fn figure(&self, name: &str) -> Option<f64> {
        let values: Vec<f64> = self.reported(name).collect();
        (!values.is_empty()).then(|| median(&values))
    }

    /// The worst figure for a goal, which is to be met every time.
    pub fn worst(&self, goal: Goal) -> Option<f64> {
        self.reported(goal.figure).reduce(match goal.bound {
            Bound::AtLeast(_) => f64::min,
            _ => f64::max,
        })
    }

    fn reported(&self, name: &str) -> impl Iterator<Item = f64> {
        let all = self.samples.iter().flat_map(|sample| &sample.figures);
        all.filter(move |figure| figure.0 == name)
            .map(|figure| figure.1)
    }
}

/// Against the baseline: more speed is better, and less RSS.
#[derive(Clone, Copy, Serialize)]
pub struct Ratios {
    pub speed_ratio: Estimate,
    pub rss_ratio: Option<Estimate>,
    pub mean_rss_ratio: Option<Estimate>,
}

#[derive(Serialize)]
pub struct Geomean {
    pub name: &'static str,
    pub workloads: usize,
    pub results: Vec<Ratios>,
}

impl Summary {
    pub fn new(options: &Options, contestants: &[Contestant], heats: Vec<Heat>) -> Result<Self> {
        let candidates = options.pairing.candidates(contestants)?;
        let baseline = match candidates[..] {
            [only] => contestants[only].label.clone(),
            _ => "the faster mimalloc build".into(),
        };
        let rows: Vec<_> = heats
            .iter()
            .map(|heat| row(heat, contestants, &candidates))
            .collect();
        let over = |&(name, covers)| geomean_over(&rows, name, covers);
        Ok(Self {
            profile: options.profile(),
            scale: options.scale,
            baseline,
            contestants: contestants.into(),
            geomeans: GEOMEANS.iter().filter_map(over).collect(),
            workloads: rows,
        })
    }

    /// The workloads whose speed means something.
    pub fn timed(&self) -> impl Iterator<Item = &Row> {
        self.workloads.iter().filter(|row| row.group.is_timed())
    }
}

fn times(samples: &[Sample]) -> Vec<f64> {
    samples.iter().map(|sample| sample.seconds).collect()
}

fn median_bytes(samples: &[Sample], field: fn(&Sample) -> Option<u64>) -> Option<f64> {
    let values: Option<Vec<f64>> = samples.iter().map(|s| Some(field(s)? as f64)).collect();
    values.as_deref().map(median)
}

fn row(heat: &Heat, contestants: &[Contestant], candidates: &[usize]) -> Row {
    let fastest = pairing::fastest(&heat.samples, candidates);
    let baseline = &heat.samples[fastest];
    let outcome = |index: usize| {
        let samples = &heat.samples[index];
        let times = times(samples);
        Outcome {
            label: contestants[index].label.clone(),
            seconds: median(&times),
            ratios: Ratios {
                speed_ratio: pairing::speed(samples, baseline),
                rss_ratio: pairing::peak_rss(samples, baseline),
                mean_rss_ratio: pairing::mean_rss(samples, baseline),
            },
            spread: spread(&times),
            peak_rss_bytes: median_bytes(samples, |sample| sample.peak_rss_bytes),
            mean_rss_bytes: median_bytes(samples, |sample| sample.mean_rss_bytes),
            cached_bytes: median_bytes(samples, |sample| sample.cached_bytes),
            samples: samples.clone(),
        }
    };
    let results: Vec<Outcome> = (0..contestants.len()).map(outcome).collect();
    let verdict = heat.workload.goal.map(|goal| {
        let figures =
            (results.iter()).filter_map(|each| Some((each.label.as_str(), each.worst(goal)?)));
        Verdict::new(goal, &Vec::from_iter(figures))
    });
    Row {
        is_core: heat.workload.is_core,
        rounds: baseline.len(),
        verdict,
        name: heat.workload.name,
        group: heat.workload.group,
        baseline: contestants[fastest].label.clone(),
        baseline_seconds: median(&times(baseline)),
        results,
    }
}

fn geomean_over(rows: &[Row], name: &'static str, covers: Covers) -> Option<Geomean> {
    let rows: Vec<&Row> = rows.iter().filter(|row| covers(row)).collect();
    let of_contestant = |index: usize| {
        let ratios = || rows.iter().map(|row| row.results[index].ratios);
        let mean = |field: fn(Ratios) -> Option<Estimate>| {
            let parts: Option<Vec<_>> = ratios().map(field).collect();
            parts.as_deref().map(Estimate::geomean)
        };
        Ratios {
            speed_ratio: Estimate::geomean(&Vec::from_iter(ratios().map(|each| each.speed_ratio))),
            rss_ratio: mean(|each| each.rss_ratio),
            mean_rss_ratio: mean(|each| each.mean_rss_ratio),
        }
    };
    let results = (0..rows.first()?.results.len())
        .map(of_contestant)
        .collect();
    Some(Geomean {
        name,
        workloads: rows.len(),
        results,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampling::tests::{contestants, heat};
    use clap::Parser;

    fn summary(labels: &[&str], heats: Vec<Heat>) -> Summary {
        Summary::new(&Options::parse_from(["race"]), &contestants(labels), heats).unwrap()
    }

    #[test]
    fn each_workload_is_measured_against_its_faster_mimalloc() {
        let heats = vec![
            heat("pair", &[[1.0], [2.0], [4.0]]),
            heat("syn", &[[6.0], [4.0], [3.0]]),
        ];
        let summary = summary(&["ours", "mimalloc", "mimalloc-plain"], heats);
        let ours = |row: &Row| {
            let ratios = row.results[0].ratios;
            let rss = ratios.rss_ratio.map(|ratio| ratio.value);
            (row.baseline.clone(), ratios.speed_ratio.value, rss)
        };
        assert_eq!(
            ours(&summary.workloads[0]),
            ("mimalloc".into(), 2.0, Some(0.5))
        );
        assert_eq!(
            ours(&summary.workloads[1]),
            ("mimalloc-plain".into(), 0.5, Some(2.0))
        );
    }

    #[test]
    fn ratios_pair_the_samples_of_a_round() {
        let heats = vec![heat("pair", &[[2.0, 4.0, 8.0], [1.0, 16.0, 4.0]])];
        let row = &summary(&["old", "new"], heats).workloads[0];
        assert_eq!(row.baseline, "old");
        assert_eq!(row.results[1].ratios.speed_ratio.value, 2.0);
    }

    #[test]
    fn one_bad_round_misses_a_goal() {
        for (name, good, bad) in [("scratch", 150.0, 300.0), ("tight-space", 1.0, 0.0)] {
            let met = |figures: [f64; 3]| {
                let mut heat = heat(name, &[[1.0; 3]]);
                let goal = heat.workload.goal.unwrap();
                for (sample, figure) in heat.samples[0].iter_mut().zip(figures) {
                    sample.figures.push((goal.figure.into(), figure));
                }
                let row = summary(&["banditalloc"], vec![heat]).workloads.remove(0);
                row.verdict.unwrap().met
            };
            assert_eq!(met([good; 3]), Some(true));
            assert_eq!(met([good, bad, good]), Some(false));
        }
    }

    #[test]
    fn geomeans_cover_only_their_groups() {
        let speeds = [
            ("pair", 8.0),
            ("syn", 2.0),
            ("fill-table", 32.0),
            ("bursts", 100.0),
            ("hello-world", 1000.0),
        ];
        let heats = speeds.map(|(name, speed)| heat(name, &[[1.0], [speed]]));
        let summary = summary(&["ours", "mimalloc"], heats.into());
        let speed = |mean: &Geomean| mean.results[0].speed_ratio.value.round();
        assert_eq!(
            summary.geomeans.iter().map(speed).collect::<Vec<_>>(),
            [8.0, 4.0, 2.0, 32.0, 100.0]
        );
    }
}
