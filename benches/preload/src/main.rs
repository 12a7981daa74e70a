//! Races malloc replacements, each preloaded into the same programs. See docs/malloc.md.
//!
//! The sampling, the statistics and the tables are those of `race`. Its contestant binary is this
//! one, which then runs one program and reports on it.

mod lineup;
mod options;
#[path = "../../src/bin/race/pairing.rs"]
mod pairing;
mod programs;
#[path = "../../src/bin/race/sampling.rs"]
mod sampling;
#[path = "../../src/bin/race/stats.rs"]
mod stats;
#[path = "../../src/bin/race/summary.rs"]
mod summary;
#[path = "../../src/bin/race/table.rs"]
mod table;
#[path = "../../src/bin/race/verdict.rs"]
mod verdict;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use options::Options;
use std::{env, fs};
use summary::Summary;

fn main() -> Result<()> {
    ensure!(cfg!(target_os = "linux"), "LD_PRELOAD needs Linux");
    if env::var_os(programs::LIBRARY_VARIABLE).is_some() {
        return programs::take_sample();
    }
    let options = Options::parse();
    let workloads = options.selected_workloads()?;
    let runner = env::current_exe()?;
    let target_dir = runner.ancestors().nth(2);
    let target_dir = target_dir.context("the runner is not in a target directory")?;
    let dir = target_dir.join("preload-race");
    fs::create_dir_all(&dir)?;
    if !options.no_build {
        lineup::build(target_dir, &dir)?;
        programs::prepare(&dir)?;
    }
    let contestants = lineup::assemble(&options, target_dir, &dir)?;
    let heats = sampling::race(&workloads, &contestants, &dir, &options)?;
    let summary = Summary::new(&options, &contestants, heats)?;
    print!("{}", table::render(&summary));
    Ok(())
}
