//! The command line.

use crate::pairing::Pairing;
use crate::report::Part;
use banditalloc_benches::contestant::parse_scale;
use banditalloc_benches::workloads::{self, Group, Workload};
use clap::Parser;
use clap::builder::ArgPredicate::IsPresent;
use std::path::PathBuf;

const QUICK_WORKLOADS: &[&str] = &["larson-1", "larson-2", "serde-json"];

/// These keep a report to about eight minutes. The slowest peer takes 50 times as long as mimalloc
/// on one workload, and an interval needs six rounds, so the budget alone could not.
const REPORT_SCALE: &str = "0.5";
const REPORT_BUDGET: &str = "8";

/// Races banditalloc against other allocators.
#[derive(Parser)]
#[command(name = "race")]
#[command(mut_arg("budget", |budget| budget.default_value_if("report", IsPresent, REPORT_BUDGET)))]
pub struct Options {
    /// Run only larson and one real library
    #[arg(long, conflicts_with = "workloads")]
    pub quick: bool,
    /// Workloads, by the start of their name or by group (core, synthetic, real, one-shot,
    /// shifting, footprint, aftermath, memory, locks, service, study)
    #[arg(short, long, value_name = "NAMES", value_delimiter = ',', value_parser = workload_filter)]
    pub workloads: Vec<String>,
    /// Allocators, by label [default: banditalloc,control,mimalloc,mimalloc-plain,system, and with
    /// their features jemalloc,snmalloc; on request also banditalloc-outlined,
    /// banditalloc-counted and bump]
    #[arg(short, long, value_name = "LABELS", value_delimiter = ',')]
    pub allocators: Vec<String>,
    /// Race banditalloc against itself: the learner off, on, and each fixed arm, with --probe. On
    /// services alone: the learner against fixed purge delays
    #[arg(long, conflicts_with = "allocators")]
    pub ablation: bool,
    /// Also race this build of a contestant binary
    #[arg(long, value_name = "LABEL=PATH", value_parser = extra)]
    pub extra: Vec<(String, PathBuf)>,
    /// Also race the library as it was at this git revision, on today's workloads
    #[arg(long, value_name = "REV")]
    pub against: Vec<String>,
    /// Set an environment variable for one contestant
    #[arg(long, value_name = "LABEL:NAME=VALUE", value_parser = variable)]
    pub env: Vec<Variable>,
    #[command(flatten)]
    pub pairing: Pairing,
    /// Lengthen or shorten every run by this factor
    #[arg(short, long, default_value_t = 1.0, value_parser = parse_scale)]
    #[arg(default_value_if("report", IsPresent, REPORT_SCALE))]
    pub scale: f64,
    /// Sample the cached bytes of the contestants that can report them
    #[arg(long)]
    pub probe: bool,
    /// Count instructions, simulated cache misses, page faults and system calls instead of timing.
    /// Needs valgrind and strace
    #[arg(long, conflicts_with_all = ["rounds", "precision", "budget", "chart"])]
    pub counts: bool,
    /// Build the contestants with fat LTO
    #[arg(long)]
    pub lto: bool,
    /// Use the contestant binaries as they are
    #[arg(long)]
    pub no_build: bool,
    /// Write the results, with every sample, as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Draw the speed ratios
    #[arg(long, value_name = "FILE.svg")]
    pub chart: Option<PathBuf>,
    /// Run the manual's races, or just one, and rewrite its tables in docs/benchmarks.md and the
    /// chart docs/race.svg. The scale is then 0.5 and the budget 8 unless they are given
    #[arg(long, value_name = "PART", num_args = 0..=1)]
    #[arg(conflicts_with_all = ["quick", "workloads", "allocators", "ablation", "baseline"])]
    #[arg(conflicts_with_all = ["probe", "counts", "json", "chart"])]
    pub report: Option<Vec<Part>>,
    /// Do not race, but report the samples that an earlier report saved in target/race-report
    #[arg(long, value_name = "DIR", requires = "report")]
    #[arg(conflicts_with_all = ["against", "extra", "env", "scale", "rounds", "precision", "budget", "lto"])]
    pub from: Option<PathBuf>,
}

/// An environment variable for the contestant called `label`.
#[derive(Clone)]
pub struct Variable {
    pub label: String,
    pub name: String,
    pub value: String,
}

impl Options {
    /// The cargo profile of the contestants.
    pub fn profile(&self) -> &'static str {
        if self.lto { "release-lto" } else { "release" }
    }

    pub fn selected_workloads(&self) -> Vec<&'static Workload> {
        let selected = |workload: &&Workload| match &self.workloads[..] {
            [] if self.quick => QUICK_WORKLOADS.contains(&workload.name),
            [] => workload.group.is_default(),
            filters => filters.iter().any(|filter| workload.is_selected_by(filter)),
        };
        workloads::ALL.iter().filter(selected).collect()
    }

    pub fn selects_only_services(&self) -> bool {
        (self.selected_workloads().iter()).all(|workload| workload.group == Group::Service)
    }
}

fn workload_filter(filter: &str) -> Result<String, String> {
    if !filter.is_empty()
        && workloads::ALL
            .iter()
            .any(|workload| workload.is_selected_by(filter))
    {
        return Ok(filter.into());
    }
    let names: Vec<_> = workloads::ALL
        .iter()
        .map(|workload| workload.name)
        .collect();
    Err(format!("the workloads are {}", names.join(", ")))
}

/// Splits `text` at the first `separator`, which must have a name before it.
fn named(text: &str, separator: char) -> Result<(&str, &str), String> {
    let parts = text
        .split_once(separator)
        .filter(|(name, _)| !name.is_empty());
    parts.ok_or_else(|| format!("expected a name and `{separator}` at the start of `{text}`"))
}

fn extra(text: &str) -> Result<(String, PathBuf), String> {
    let (label, path) = named(text, '=')?;
    // A bare file name would otherwise be looked up in PATH.
    let path = std::path::absolute(path).map_err(|cause| cause.to_string())?;
    Ok((label.into(), path))
}

fn variable(text: &str) -> Result<Variable, String> {
    let (label, assignment) = named(text, ':')?;
    let (name, value) = named(assignment, '=')?;
    Ok(Variable {
        label: label.into(),
        name: name.into(),
        value: value.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(args: &str) -> Result<Vec<&'static str>, clap::Error> {
        let options = Options::try_parse_from(args.split(' '))?;
        Ok(options
            .selected_workloads()
            .iter()
            .map(|workload| workload.name)
            .collect())
    }

    #[test]
    fn workloads_are_selected_by_prefix_or_group() {
        let default = selected("race").unwrap();
        assert!(default.contains(&"hello-world") && !default.contains(&"soak"));
        assert_eq!(selected("race --quick").unwrap(), QUICK_WORKLOADS);
        assert_eq!(
            selected("race -w shifting,pai").unwrap(),
            ["pair", "phases", "bursts"]
        );
        assert_eq!(selected("race -w core").unwrap().len(), 18);
    }

    #[test]
    fn a_report_shortens_the_runs_unless_told_otherwise() {
        let parse = |args: &str| {
            let options = Options::parse_from(args.split(' '));
            (options.report, options.scale)
        };
        assert_eq!(parse("race"), (None, 1.0));
        assert_eq!(parse("race --report --no-build"), (Some(vec![]), 0.5));
        assert_eq!(parse("race --report --from dir").0, Some(vec![]));
        let speed = Some(vec![Part::Speed]);
        assert_eq!(parse("race --report speed -s 2 -r 7"), (speed, 2.0));
    }

    #[test]
    fn bad_arguments_are_refused() {
        for bad in [
            "-w nothing",
            "-r 0",
            "-r 3 --budget 1",
            "--precision 0",
            "-s 0",
            "-s NaN",
            "--extra old",
            "--env system:A",
            "--report nothing",
            "--report -w pair",
            "--report --json file",
            "--report --from dir --against HEAD",
            "--from dir",
        ] {
            assert!(selected(&format!("race {bad}")).is_err(), "{bad}");
        }
    }
}
