//! The workloads. Each does a fixed, seeded amount of work and returns a checksum of it.

mod block;
mod cache_scratch;
mod churn;
mod desk;
mod gauge;
mod give_back;
mod goal;
mod growth;
mod interpreter;
mod job;
mod larson;
mod latency;
mod libraries;
mod linked;
mod list;
mod locks;
mod one_shot;
mod parked;
mod phases;
mod protobuf;
mod replaced;
mod scaling;
mod service;
mod soak;
mod sparse;
mod tasks;
mod templates;
mod thinned;
mod threads;

pub use desk::BUSY;
pub use gauge::MAPPINGS;
pub use goal::{Bound, Goal};
pub use job::{Controls, Job, Tally};
pub use list::ALL;

use job::{below, seeded};
use serde::Serialize;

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
    /// Has a goal for its locks. In no geomean, and run only on request.
    Locks,
    /// Timed only while it serves requests. In a geomean of its own, and run only on request.
    Service,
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
            Self::Locks => "locks",
            Self::Service => "service",
            Self::Shifting => "shifting",
            Self::Footprint => "footprint",
            Self::Aftermath => "aftermath",
            Self::Study => "study",
        }
    }

    /// Whether a race that names no workloads includes the group.
    pub fn is_default(self) -> bool {
        !matches!(
            self,
            Self::Aftermath | Self::Memory | Self::Locks | Self::Service | Self::Study
        )
    }

    /// Whether its figures do not depend on time, so that contestants may share the machine.
    pub fn runs_at_once(self) -> bool {
        matches!(self, Self::Memory | Self::Locks)
    }

    /// Whether the time of a sample means something.
    pub fn is_timed(self) -> bool {
        matches!(
            self,
            Self::Synthetic | Self::Real | Self::OneShot | Self::Shifting | Self::Service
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_checksum_is_deterministic() {
        let source = [include_str!("mod.rs"), include_str!("larson.rs")].join(FILE_SEPARATOR);
        for workload in ALL {
            let input = match workload.input {
                Some(Input::Metadata | Input::Document) => {
                    r#"{"packages": [{"name": "a", "dependencies": [], "features": {"b": []}}]}"#
                }
                Some(Input::RustSource) => &source,
                None => "",
            };
            let run = || (workload.run)(&Job::new(0.001, input));
            let (checksum, again) = std::thread::scope(|scope| {
                let other = scope.spawn(run);
                (run(), other.join().unwrap())
            });
            assert_ne!(checksum, 0, "{} did nothing", workload.name);
            assert_eq!(checksum, again, "{}", workload.name);
        }
    }
}
