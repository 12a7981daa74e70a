//! The workloads. Each does a fixed, seeded amount of work and returns a checksum of it.

mod block;
mod cache_scratch;
mod churn;
mod gauge;
mod give_back;
mod goal;
mod growth;
mod larson;
mod latency;
mod libraries;
mod linked;
mod list;
mod one_shot;
mod parked;
mod phases;
mod replaced;
mod scaling;
mod soak;
mod sparse;
mod tasks;
mod thinned;
mod threads;

pub use gauge::MAPPINGS;
pub use goal::{Bound, Goal};
pub use list::ALL;

use serde::Serialize;
use std::sync::Mutex;

/// What only banditalloc can be told to do.
#[derive(Clone, Copy)]
pub struct Controls {
    /// Gives all free memory back now.
    pub purge: fn(),
    /// Sets or lifts a limit on the heap, in bytes.
    pub set_limit: fn(Option<usize>),
}

/// What a workload is given.
pub struct Job<'a> {
    /// Multiplies the number of repetitions. The size of the live heap stays the same.
    pub scale: f64,
    /// The text of the workload's [`Input`], or nothing if it has none.
    pub input: &'a str,
    /// Present if the allocator has them.
    pub controls: Option<Controls>,
    figures: Mutex<Vec<(String, f64)>>,
}

impl<'a> Job<'a> {
    /// A job on which nothing is reported yet.
    pub fn new(scale: f64, input: &'a str) -> Self {
        Self {
            scale,
            input,
            controls: None,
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

    /// `full`, or less if the job is scaled down: for sizes and pauses that define a workload.
    fn up_to(&self, full: usize) -> usize {
        self.times(full).min(full)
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
    /// A JSON array of many copies of [`Input::Metadata`].
    Document,
}

/// Stands between the files of [`Input::RustSource`].
pub const FILE_SEPARATOR: &str = "\0";

impl Input {
    /// The input's name in the input directory.
    pub fn file_name(self) -> &'static str {
        match self {
            Self::Metadata => "metadata.json",
            Self::RustSource => "rust-source.txt",
            Self::Document => "document.json",
        }
    }
}

/// Decides which geomeans a workload counts in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Group {
    /// Allocation patterns with little other work. In the headline geomean.
    Synthetic,
    /// Real libraries. In the headline geomean, and in one of their own.
    Real,
    /// One large job on a cold heap. In the headline geomean, and in one of their own.
    OneShot,
    /// Demand that shifts over time. Outside the headline geomean.
    Shifting,
    /// Only its memory is of interest. In no geomean.
    Footprint,
    /// Only what stays after it is of interest. In no geomean, and run only on request.
    Aftermath,
    /// Has a goal for its memory. In no geomean, and run only on request.
    Memory,
    /// Reports figures of its own. In no geomean, and run only on request.
    Study,
}

impl Group {
    /// The name by which the runner selects the group.
    pub fn name(self) -> &'static str {
        match self {
            Self::Synthetic => "synthetic",
            Self::Real => "real",
            Self::OneShot => "one-shot",
            Self::Memory => "memory",
            Self::Shifting => "shifting",
            Self::Footprint => "footprint",
            Self::Aftermath => "aftermath",
            Self::Study => "study",
        }
    }

    /// Whether a race that names no workloads includes the group.
    pub fn is_default(self) -> bool {
        !matches!(self, Self::Aftermath | Self::Memory | Self::Study)
    }

    /// Whether the time of a whole run means something.
    pub fn is_timed(self) -> bool {
        matches!(
            self,
            Self::Synthetic | Self::Real | Self::OneShot | Self::Shifting
        )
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
    /// Whether it is among the 18 whose geomean stays comparable as workloads are added.
    pub is_core: bool,
    /// What banditalloc aims for on it.
    pub goal: Option<Goal>,
    /// The most address space that its process may have, in bytes.
    pub address_space: Option<u64>,
    /// Does the work and returns its checksum.
    pub run: fn(&Job) -> u64,
}

impl Workload {
    /// A workload without input or goal.
    pub const fn new(name: &'static str, group: Group, run: fn(&Job) -> u64) -> Self {
        Self {
            name,
            group,
            input: None,
            is_core: false,
            goal: None,
            address_space: None,
            run,
        }
    }

    /// Whether `filter` is the start of its name, its group, or `core` and it is among those.
    pub fn is_selected_by(&self, filter: &str) -> bool {
        self.name.starts_with(filter)
            || self.group.name() == filter
            || self.is_core && filter == "core"
    }

    const fn core(mut self) -> Self {
        self.is_core = true;
        self
    }

    const fn aims(mut self, figure: &'static str, bound: Bound) -> Self {
        self.goal = Some(Goal { figure, bound });
        self
    }

    const fn within(mut self, address_space: u64) -> Self {
        self.address_space = Some(address_space);
        self
    }

    const fn on(mut self, input: Input) -> Self {
        self.input = Some(input);
        self
    }
}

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
                Some(Input::Metadata | Input::Document) => {
                    r#"{"packages": [{"name": "a", "features": {"b": []}}]}"#
                }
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
