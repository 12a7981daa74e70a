//! Counts that a busy machine cannot move, in place of times. Linux only.

use crate::lineup::Contestant;
use crate::options::Options;
use crate::sampling;
use crate::table::{aligned, line};
use anyhow::{Context, Result};
use banditalloc_benches::workloads::Workload;
use serde::Serialize;
use std::fs;
use std::path::Path;

/// Fixed caches, so that the misses do not depend on the machine.
const CACHEGRIND: &str = "valgrind --tool=cachegrind --cache-sim=yes --fair-sched=yes \
    --I1=32768,8,64 --D1=32768,8,64 --LL=1048576,16,64 --log-file=/dev/null";
const STRACE: &str = "strace --follow-forks --summary-only --summary-columns=calls,name";

const NAMES: [&str; 5] = [
    "instructions",
    "L1 data misses",
    "last-level misses",
    "page faults",
    "system calls",
];

/// One workload.
#[derive(Serialize)]
pub struct Row {
    name: &'static str,
    results: Vec<Counts>,
}

/// One contestant on one workload.
#[derive(Serialize)]
struct Counts {
    label: String,
    counts: [(&'static str, u64); NAMES.len()],
}

pub fn take(
    workloads: &[&'static Workload],
    contestants: &[Contestant],
    input_dir: &Path,
    options: &Options,
) -> Result<Vec<Row>> {
    let row = |workload: &&'static Workload| {
        let of = |contestant: &Contestant| {
            let counts = count(contestant, workload, options.scale, input_dir);
            counts
                .with_context(|| format!("cannot count {} on {}", workload.name, contestant.label))
        };
        Ok(Row {
            name: workload.name,
            results: contestants.iter().map(of).collect::<Result<_>>()?,
        })
    };
    workloads.iter().map(row).collect()
}

fn count(
    contestant: &Contestant,
    workload: &Workload,
    scale: f64,
    input_dir: &Path,
) -> Result<Counts> {
    let file = input_dir.with_file_name(format!("race-counts-{}", std::process::id()));
    let under = |tool: &str, output_flag: &str| {
        let mut words = Vec::from_iter(tool.split(' ').map(String::from));
        words.push(format!("{output_flag}={}", file.display()));
        let process = sampling::command(&words, contestant, workload, scale, input_dir);
        let (sample, output) = (sampling::sample(process), fs::read_to_string(&file));
        let _ = fs::remove_file(&file);
        anyhow::Ok((sample?, output?))
    };
    let (_, simulated) = under(CACHEGRIND, "--cachegrind-out-file")?;
    // Valgrind makes faults and calls of its own, so those come from a native run.
    let (sample, traced) = under(STRACE, "--output")?;
    let events = |names| sum_of_events(&simulated, names).context("cachegrind wrote no summary");
    let values = [
        events(&["Ir"])?,
        events(&["D1mr", "D1mw"])?,
        events(&["ILmr", "DLmr", "DLmw"])?,
        sample
            .page_faults
            .context("the sample has no page faults")?,
        total_calls(&traced).context("strace wrote no total")?,
    ];
    Ok(Counts {
        label: contestant.label.clone(),
        counts: std::array::from_fn(|index| (NAMES[index], values[index])),
    })
}

fn sum_of_events(cachegrind: &str, names: &[&str]) -> Option<u64> {
    let words = |key| {
        Some(
            cachegrind
                .lines()
                .find_map(|line| line.strip_prefix(key))?
                .split_whitespace(),
        )
    };
    let event = |name: &&str| {
        let column = words("events:")?.position(|event| event == *name)?;
        words("summary:")?.nth(column)?.parse::<u64>().ok()
    };
    names.iter().map(event).sum()
}

fn total_calls(strace: &str) -> Option<u64> {
    let total = strace.lines().find_map(|line| line.strip_suffix("total"))?;
    total.trim().parse().ok()
}

/// A table for each kind of count.
pub fn render(rows: &[Row], contestants: &[Contestant], baseline: usize) -> String {
    let table = |(kind, name): (usize, &&str)| {
        let labels = contestants.iter().map(|each| Some(each.label.clone()));
        let mut lines = vec![line("workload", labels)];
        for row in rows {
            let cell = |result: &Counts| {
                let (own, base) = (result.counts[kind].1, row.results[baseline].counts[kind].1);
                Some(format!("{own} {:6.3}×", own as f64 / base.max(1) as f64))
            };
            lines.push(line(row.name, row.results.iter().map(cell)));
        }
        let baseline = &contestants[baseline].label;
        format!("The {name}, and against {baseline}:\n\n{}", aligned(&lines))
    };
    Vec::from_iter(NAMES.iter().enumerate().map(table)).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_found_by_name() {
        let output = "cmd: x\nevents: Ir D1mr Dw D1mw \nfn=main\n1 9 9 9 9\nsummary: 700 20 5 3\n";
        assert_eq!(sum_of_events(output, &["Ir"]), Some(700));
        assert_eq!(sum_of_events(output, &["D1mr", "D1mw"]), Some(23));
        assert_eq!(sum_of_events(output, &["Ir", "DLmr"]), None);
    }

    #[test]
    fn system_calls_are_the_total_of_the_summary() {
        let output = "    calls syscall\n--------- ----\n       12 mmap\n       57 total\n";
        assert_eq!(total_calls(output), Some(57));
        assert_eq!(total_calls(""), None);
    }
}
