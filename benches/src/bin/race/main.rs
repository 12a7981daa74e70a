//! Races allocators against each other, one fresh process a sample. See docs/race.md.

mod cargo;
mod chart;
mod counts;
mod inputs;
mod lineup;
mod options;
mod pairing;
mod report;
mod revision;
mod sampling;
mod stats;
mod summary;
mod table;
mod verdict;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use options::Options;
use serde::Serialize;
use std::fs;
use std::path::Path;
use std::process::ExitCode;
use summary::Summary;

fn main() -> ExitCode {
    match run(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(mut options: Options) -> Result<()> {
    if let Some(parts) = &options.report {
        return report::run(&options, parts);
    }
    // The arms differ in what they cache. A service's memory is watched anyway.
    options.probe |= options.ablation && !options.selects_only_services();
    let workloads = options.selected_workloads();
    for file in options.json.iter().chain(&options.chart) {
        let dir = file.parent().filter(|dir| !dir.as_os_str().is_empty());
        ensure!(
            dir.is_none_or(|dir| dir.is_dir()),
            "no directory for {}",
            file.display()
        );
    }
    let target_dir = cargo::target_dir()?;
    let contestants = lineup::assemble(&options, &target_dir)?;
    let input_dir = target_dir.join(inputs::DIR);
    if workloads.iter().any(|workload| workload.input.is_some()) {
        inputs::gather(&input_dir).context("cannot gather the workloads' input")?;
    }

    if options.counts {
        let rows = counts::take(&workloads, &contestants, &input_dir, &options)?;
        let candidates = options.pairing.candidates(&contestants)?;
        print!("{}", counts::render(&rows, &contestants, candidates[0]));
        return (options.json.iter()).try_for_each(|file| write_json(file, &rows));
    }
    let heats = sampling::race(&workloads, &contestants, &input_dir, &options)?;
    let summary = Summary::new(&options, &contestants, heats)?;
    print!("{}", table::render(&summary));

    if let Some(file) = &options.json {
        write_json(file, &summary)?;
    }
    if let Some(file) = &options.chart {
        chart::draw(&summary, file).with_context(|| format!("cannot draw {}", file.display()))?;
    }
    Ok(())
}

fn write_json(file: &Path, results: &impl Serialize) -> Result<()> {
    fs::write(file, serde_json::to_string_pretty(results)?)
        .with_context(|| format!("cannot write {}", file.display()))
}
