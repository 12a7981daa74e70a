//! The workloads. Each does a fixed, seeded amount of work and returns a checksum of it.

mod block;
mod cache_scratch;
mod churn;
mod give_back;
mod growth;
mod larson;
mod latency;
mod libraries;
mod linked;
mod phases;
mod scaling;
mod soak;
mod tasks;
mod threads;

use serde::Serialize;
use std::sync::Mutex;

/// What a workload is given.
pub struct Job<'a> {
    /// Multiplies the number of repetitions. The size of the live heap stays the same.
    pub scale: f64,
    /// The text of the workload's [`Input`], or nothing if it has none.
    pub input: &'a str,
    figures: Mutex<Vec<(String, f64)>>,
}

impl<'a> Job<'a> {
    /// A job on which nothing is reported yet.
    pub fn new(scale: f64, input: &'a str) -> Self {
        Self {
            scale,
            input,
            figures: Mutex::default(),
        }
    }

    /// Adds a figure to the sample, beside the time and the peak RSS that every sample has.
    pub fn report(&self, name: String, value: f64) {
        let mut figures = self.figures.lock().expect("no report panics");
        figures.push((name, value));
    }

    /// What was reported, in order.
    pub fn into_figures(self) -> Vec<(String, f64)> {
        self.figures.into_inner().expect("no report panics")
    }

    /// `base` repetitions at this job's scale, and at least one.
    fn times(&self, base: usize) -> usize {
        ((base as f64 * self.scale).round() as usize).max(1)
    }

    /// How often to go over the input to cover `bytes` at this job's scale.
    fn passes(&self, bytes: usize) -> usize {
        self.times(bytes).div_ceil(self.input.len().max(1))
    }
}

/// Real text that the runner gathers for the workloads.
#[derive(Clone, Copy, Debug)]
pub enum Input {
    /// The output of `cargo metadata`.
    Metadata,
    /// Rust source files, with [`FILE_SEPARATOR`] between them.
    RustSource,
}

/// Stands between the files of [`Input::RustSource`].
pub const FILE_SEPARATOR: &str = "\0";

impl Input {
    /// The input's name in the input directory.
    pub fn file_name(self) -> &'static str {
        match self {
            Self::Metadata => "metadata.json",
            Self::RustSource => "rust-source.txt",
        }
    }
}

/// Decides which geomeans a workload counts in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Group {
    /// Allocation patterns with little other work. In the headline geomean.
    Synthetic,
    /// Real libraries. In the headline geomean, and in one of their own.
    Real,
    /// Demand that shifts over time. Outside the headline geomean.
    Shifting,
    /// Only its memory is of interest. In no geomean.
    Footprint,
    /// Only what stays after it is of interest. In no geomean, and run only on request.
    Aftermath,
    /// Reports figures of its own. In no geomean, and run only on request.
    Study,
}

impl Group {
    /// The name by which the runner selects the group.
    pub fn name(self) -> &'static str {
        match self {
            Self::Synthetic => "synthetic",
            Self::Real => "real",
            Self::Shifting => "shifting",
            Self::Footprint => "footprint",
            Self::Aftermath => "aftermath",
            Self::Study => "study",
        }
    }

    /// Whether a race that names no workloads includes the group.
    pub fn is_default(self) -> bool {
        !matches!(self, Self::Aftermath | Self::Study)
    }

    /// Whether the time of a whole run means something.
    pub fn is_timed(self) -> bool {
        matches!(self, Self::Synthetic | Self::Real | Self::Shifting)
    }
}

/// One row of the race.
pub struct Workload {
    /// The name by which it is selected and reported.
    pub name: &'static str,
    /// The geomeans it counts in.
    pub group: Group,
    /// The text it works on.
    pub input: Option<Input>,
    /// Does the work and returns its checksum.
    pub run: fn(&Job) -> u64,
}

impl Workload {
    const fn new(name: &'static str, group: Group, run: fn(&Job) -> u64) -> Self {
        Self {
            name,
            group,
            input: None,
            run,
        }
    }

    const fn on(mut self, input: Input) -> Self {
        self.input = Some(input);
        self
    }
}

/// Every workload, in the order of the report.
pub const ALL: &[Workload] = {
    use Group::{Aftermath, Footprint, Real, Shifting, Study, Synthetic};
    &[
        Workload::new("larson-1", Synthetic, |job| larson::run(job, 1)),
        Workload::new("larson-2", Synthetic, |job| larson::run(job, 2)),
        Workload::new("larson-8", Synthetic, |job| larson::run(job, 8)),
        Workload::new("pair", Synthetic, churn::pair),
        Workload::new("mixed-small", Synthetic, churn::small),
        Workload::new("mixed-medium", Synthetic, churn::medium),
        Workload::new("mixed-large", Synthetic, churn::large),
        Workload::new("producer-consumer", Synthetic, threads::producer_consumer),
        Workload::new("short-threads", Synthetic, threads::short_lived),
        Workload::new("binary-trees", Synthetic, linked::binary_trees),
        Workload::new("shuffle-traverse", Synthetic, linked::shuffle_traverse),
        Workload::new("cache-scratch", Synthetic, cache_scratch::run),
        Workload::new("vec-growth", Synthetic, growth::run),
        Workload::new("serde-json", Real, libraries::json).on(Input::Metadata),
        Workload::new("syn", Real, libraries::parse_rust).on(Input::RustSource),
        Workload::new("regex", Real, libraries::compile_regexes).on(Input::RustSource),
        Workload::new("string-maps", Real, libraries::string_maps).on(Input::RustSource),
        Workload::new("tokio", Real, tasks::run),
        Workload::new("phases", Shifting, phases::changing),
        Workload::new("bursts", Shifting, phases::bursts),
        Workload::new("hello-world", Footprint, hello_world),
        Workload::new("give-back", Aftermath, give_back::run),
        Workload::new("latency-steady", Study, latency::steady),
        Workload::new("latency-waves", Study, latency::waves),
        Workload::new("scaling-base", Study, |job| scaling::run(job, 2, 64_000)),
        Workload::new("scaling-heap", Study, |job| scaling::run(job, 2, 640_000)),
        Workload::new("scaling-threads", Study, |job| {
            scaling::run(job, 64, 64_000)
        }),
        Workload::new("buffers", Study, scaling::buffers),
        Workload::new("soak", Study, soak::run),
    ]
};

/// The workload of this name.
pub fn find(name: &str) -> Option<&'static Workload> {
    ALL.iter().find(|workload| workload.name == name)
}

fn hello_world(_: &Job) -> u64 {
    std::hint::black_box(String::from("Hello, world!")).len() as u64
}

/// Every run draws the same numbers. Threads that draw at once each name their own `stream`.
fn seeded(stream: usize) -> fastrand::Rng {
    fastrand::Rng::with_seed(4141 + stream as u64)
}

/// A number below `bound`, which must fit in 32 bits. fastrand's unbiased ranges would cost
/// the inner loops as much as an allocation does.
#[inline]
fn below(rng: &mut fastrand::Rng, bound: usize) -> usize {
    ((u64::from(rng.u32(..)) * bound as u64) >> 32) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_checksum_is_deterministic() {
        let source = [include_str!("mod.rs"), include_str!("larson.rs")].join(FILE_SEPARATOR);
        for workload in ALL {
            let input = match workload.input {
                Some(Input::Metadata) => r#"{"packages": [{"name": "a", "features": {"b": []}}]}"#,
                Some(Input::RustSource) => &source,
                None => "",
            };
            let run = || (workload.run)(&Job::new(0.001, input));
            let checksum = run();
            assert_ne!(checksum, 0, "{} did nothing", workload.name);
            assert_eq!(checksum, run(), "{}", workload.name);
        }
    }
}
