//! `--report`: the races behind the manual's main tables and its chart.

mod pages;
mod saved;
mod scatter;

use crate::cargo::{self, PACKAGE_DIR};
use crate::lineup::{self, CONTROL};
use crate::options::Options;
use crate::summary::Summary;
use crate::{inputs, sampling, table};
use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use std::fs;
use std::path::{Path, PathBuf};

/// In the directory of the manual.
const PAGE: &str = "benchmarks.md";
const CHART: &str = "race.svg";

/// These would only repeat another column of the memory goals, and all of those run at once.
const ONLY_TIMED: [&str; 2] = [CONTROL, "mimalloc-plain"];

/// One of the report's races.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Part {
    /// The default workloads: the tables of speed and peak RSS, and the chart
    Speed,
    /// One round of the memory group: the table of goals
    Memory,
}

impl Part {
    fn file_in(self, dir: &Path) -> PathBuf {
        dir.join(match self {
            Self::Speed => "speed.json",
            Self::Memory => "memory.json",
        })
    }

    /// The names of the page's regions that it fills.
    fn regions(self) -> &'static [&'static str] {
        match self {
            Self::Speed => &["speed", "peak-rss"],
            Self::Memory => &["memory-goals"],
        }
    }

    /// What goes into each of those.
    fn tables(self, summary: &Summary) -> Vec<String> {
        match self {
            Self::Speed => vec![table::speed_table(summary), table::peak_rss_table(summary)],
            Self::Memory => vec![table::goals_table(summary)],
        }
    }
}

pub fn run(options: &Options, parts: &[Part]) -> Result<()> {
    let parts = match parts {
        [] => Part::value_variants(),
        chosen => chosen,
    };
    let docs = Path::new(PACKAGE_DIR).with_file_name("docs");
    // A missing marker should not come to light after minutes of racing.
    let page = read(&docs.join(PAGE))?;
    for name in parts.iter().flat_map(|part| part.regions()) {
        pages::replace(&page, name, "").with_context(|| format!("cannot fill {PAGE}"))?;
    }
    let dir = match &options.from {
        Some(dir) => dir.clone(),
        None => race(options, parts)?,
    };
    parts.iter().try_for_each(|&part| render(part, &dir, &docs))
}

/// Returns the directory with the results. Each part's are saved as soon as it ends.
fn race(options: &Options, parts: &[Part]) -> Result<PathBuf> {
    let has_jemalloc = cfg!(feature = "jemalloc");
    ensure!(has_jemalloc, "--report needs `--features jemalloc`");
    let target_dir = cargo::target_dir()?;
    let everyone = lineup::assemble(options, &target_dir)?;
    let input_dir = target_dir.join(inputs::DIR);
    inputs::gather(&input_dir).context("cannot gather the workloads' input")?;
    let dir = target_dir.join("race-report");
    fs::create_dir_all(&dir)?;

    // The goals are for the full scale, whatever the timed workloads get.
    let mut for_goals = Options::parse_from(["race", "--workloads", "memory"]);
    for_goals.lto = options.lto;
    for &part in parts {
        let mut contestants = everyone.clone();
        let options = match part {
            Part::Speed => options,
            Part::Memory => {
                contestants.retain(|each| !ONLY_TIMED.contains(&each.label.as_str()));
                &for_goals
            }
        };
        let workloads = options.selected_workloads();
        let heats = sampling::race(&workloads, &contestants, &input_dir, options)?;
        let summary = Summary::new(options, &contestants, heats)?;
        let file = part.file_in(&dir);
        crate::write_json(&file, &summary)?;
        print!("{}", table::render(&summary));
        println!("\nThe samples are in {}.\n", file.display());
    }
    Ok(dir)
}

/// Rewrites what `docs` says of one part, from its results in `dir`.
fn render(part: Part, dir: &Path, docs: &Path) -> Result<()> {
    let file = part.file_in(dir);
    let summary = saved::summarise(&read(&file)?)
        .with_context(|| format!("{} holds no race", file.display()))?;
    let (page, chart) = (docs.join(PAGE), docs.join(CHART));
    let mut text = read(&page)?;
    for (name, table) in part.regions().iter().zip(part.tables(&summary)) {
        ensure!(
            !table.is_empty(),
            "{} has nothing for the table `{name}`",
            file.display()
        );
        text = pages::replace(&text, name, &table)?;
    }
    if part == Part::Speed {
        scatter::draw(&summary, &chart)
            .with_context(|| format!("cannot draw {}", chart.display()))?;
    }
    fs::write(&page, text).with_context(|| format!("cannot write {}", page.display()))
}

fn read(file: &Path) -> Result<String> {
    fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))
}

#[cfg(test)]
mod tests;
