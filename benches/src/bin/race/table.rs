//! The results as Markdown tables, aligned for a terminal.

use crate::stats::{Estimate, median};
use crate::summary::{Outcome, Ratios, Row, Summary};
use banditalloc_benches::workloads::{Bound, MAPPINGS};
use std::iter;

const MIB: f64 = (1 << 20) as f64;

const MISSING: &str = "-";

type Line = Vec<String>;
type Cell = fn(&Outcome) -> Option<String>;

/// A table for each thing that was measured.
pub fn render(summary: &Summary) -> String {
    let Summary {
        baseline,
        profile,
        scale,
        ..
    } = summary;
    let outcomes = || plain(summary).flat_map(|row| &row.results);
    let mut text = format!("Profile {profile}, scale {scale}.\n");
    text += &speed_table(summary);
    text += &peak_rss_table(summary);
    if outcomes().any(|outcome| outcome.mean_rss_bytes.is_some()) {
        text += &format!("\nMean RSS in MiB, and against {baseline} (lower is leaner):\n\n");
        let mut lines = per_workload(summary, |outcome| {
            let (bytes, ratio) = outcome.mean_rss_bytes.zip(outcome.ratios.mean_rss_ratio)?;
            Some(format!("{:.1} {}", bytes / MIB, with_interval(ratio)))
        });
        lines.extend(geomeans(summary, |ratios| {
            ratios.mean_rss_ratio.map(with_interval)
        }));
        lines.retain(has_figures);
        text += &aligned(&lines);
    }
    if outcomes().any(|outcome| outcome.cached_bytes.is_some()) {
        text += "\nMean cached KiB:\n\n";
        let cached = |outcome: &Outcome| Some(format!("{:.0}", outcome.cached_bytes? / 1024.0));
        text += &aligned(&per_workload(summary, cached));
    }
    for (title, cell) in [
        (
            "RSS in MiB three seconds later, and wake-ups while idle",
            aftermath as Cell,
        ),
        (
            "Background thread's share of a core, and events dropped",
            background,
        ),
    ] {
        let mut lines = per_workload(summary, cell);
        lines.retain(has_figures);
        text += &titled(title, &lines);
    }
    text += &titled("Other figures", &figures(summary));
    text + &goals_table(summary)
}

/// A table under its title, or nothing if it has only a header.
fn titled(title: &str, lines: &[Line]) -> String {
    match lines {
        [_] => String::new(),
        _ => format!("\n{title}:\n\n{}", aligned(lines)),
    }
}

pub fn speed_table(summary: &Summary) -> String {
    let baseline = &summary.baseline;
    let title = format!("Speed against {baseline} (higher is faster), and its 95% interval");
    titled(&title, &speed(summary))
}

pub fn peak_rss_table(summary: &Summary) -> String {
    let mut lines = per_workload(summary, |outcome| {
        let (bytes, ratio) = outcome.peak_rss_bytes.zip(outcome.ratios.rss_ratio)?;
        Some(format!("{:.2} {:5.2}×", bytes / MIB, ratio.value))
    });
    lines.extend(geomeans(summary, |ratios| {
        Some(format!("{:.2}×", ratios.rss_ratio?.value))
    }));
    lines.retain(has_figures);
    let baseline = &summary.baseline;
    let title = format!("Peak RSS in MiB, and against {baseline} (lower is leaner)");
    titled(&title, &lines)
}

pub fn goals_table(summary: &Summary) -> String {
    let title = "Goals in the worst round, with any count of mappings in brackets";
    titled(title, &goals(summary))
}

fn has_figures(line: &Line) -> bool {
    line[1..].iter().any(|cell| cell != MISSING)
}

fn with_interval(Estimate { value, interval }: Estimate) -> String {
    match interval {
        Some([low, high]) => format!("{value:.2}× {low:.2}–{high:.2}"),
        None => format!("{value:.2}×"),
    }
}

/// The rows whose time and peak RSS mean something.
fn plain(summary: &Summary) -> impl Iterator<Item = &Row> {
    (summary.workloads.iter()).filter(|row| !row.group.runs_at_once())
}

fn goals(summary: &Summary) -> Vec<Line> {
    let mut lines = vec![header(summary)];
    lines[0].extend(["bound".into(), "met".into()]);
    for row in &summary.workloads {
        let Some(verdict) = &row.verdict else {
            continue;
        };
        let cell = |outcome: &Outcome| {
            let figure = outcome.worst(verdict.goal)?;
            Some(match outcome.figure(MAPPINGS) {
                Some(mappings) => format!("{figure:.0} {:>6}", format!("[{mappings:.0}]")),
                None => format!("{figure:.0}"),
            })
        };
        let bound = verdict.bound.map(|bound| match verdict.goal.bound {
            Bound::AtLeast(_) => format!("≥ {bound:.0}"),
            _ => format!("≤ {bound:.0}"),
        });
        let met = verdict.met.map(|met| if met { "yes" } else { "NO" }.into());
        let title = format!("{}: {}", row.name, verdict.goal.figure);
        lines.push(line(
            &title,
            row.results.iter().map(cell).chain([bound, met]),
        ));
    }
    lines
}

/// The median of each figure that a sample reported, unless the table of goals has it.
fn figures(summary: &Summary) -> Vec<Line> {
    let mut lines = vec![header(summary)];
    for row in &summary.workloads {
        let firsts = row
            .results
            .iter()
            .map(|outcome| &outcome.samples[0].figures);
        let fullest = firsts.max_by_key(|figures| figures.len());
        for (name, _) in fullest.into_iter().flatten() {
            let goal = row.verdict.as_ref().map(|verdict| verdict.goal.figure);
            if name == MAPPINGS || goal == Some(name) {
                continue;
            }
            let cell = |outcome: &Outcome| Some(format!("{:.1}", outcome.figure(name)?));
            let title = format!("{}: {name}", row.name);
            lines.push(line(&title, row.results.iter().map(cell)));
        }
    }
    lines
}

/// The worst of the rounds.
fn aftermath(outcome: &Outcome) -> Option<String> {
    let rounds = || outcome.samples.iter().filter_map(|sample| sample.aftermath);
    let rss = rounds().map(|round| round.rss_bytes).max()?;
    let wake_ups = rounds().map(|round| round.wake_ups).max()?;
    Some(format!("{:.1} {wake_ups:>3}", rss as f64 / MIB))
}

/// The median share, and the events of all rounds.
fn background(outcome: &Outcome) -> Option<String> {
    let rounds = || {
        outcome
            .samples
            .iter()
            .filter_map(|sample| sample.background)
    };
    let shares: Vec<f64> = rounds().map(|round| round.core_share * 100.0).collect();
    let events: u64 = rounds().map(|round| round.events).sum();
    let dropped: u64 = rounds().map(|round| round.dropped_events).sum();
    (!shares.is_empty()).then(|| format!("{:.2}% {dropped}/{events}", median(&shares)))
}

fn speed(summary: &Summary) -> Vec<Line> {
    let mut lines = vec![header(summary)];
    lines[0].extend(["baseline ms".into(), "rounds".into()]);
    let cell = |ratios: &Ratios| Some(with_interval(ratios.speed_ratio));
    for row in summary.timed() {
        let cells = row.results.iter().map(|outcome| cell(&outcome.ratios));
        let time = format!("{:.0}", row.baseline_seconds * 1000.0);
        lines.push(line(
            row.name,
            cells.chain([time, row.rounds.to_string()].map(Some)),
        ));
    }
    lines.extend(geomeans(summary, cell));
    lines
}

pub fn line(name: &str, cells: impl Iterator<Item = Option<String>>) -> Line {
    iter::once(name.into())
        .chain(cells.map(|cell| cell.unwrap_or_else(|| MISSING.into())))
        .collect()
}

fn header(summary: &Summary) -> Line {
    line(
        "workload",
        summary
            .contestants
            .iter()
            .map(|contestant| Some(contestant.label.clone())),
    )
}

fn per_workload(summary: &Summary, cell: Cell) -> Vec<Line> {
    let rows = plain(summary).map(|row| line(row.name, row.results.iter().map(cell)));
    iter::once(header(summary)).chain(rows).collect()
}

fn geomeans(summary: &Summary, cell: fn(&Ratios) -> Option<String>) -> impl Iterator<Item = Line> {
    summary.geomeans.iter().map(move |mean| {
        line(
            &format!("{} ({})", mean.name, mean.workloads),
            mean.results.iter().map(cell),
        )
    })
}

/// The first line is the header. Names go to the left and figures to the right.
pub fn aligned(lines: &[Line]) -> String {
    let width = |column: usize| {
        let cells = lines.iter().filter_map(|line| line.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..lines[0].len()).map(width).collect();
    let mut text = String::new();
    for (number, line) in lines.iter().enumerate() {
        text += &format!("| {:<1$} |", line[0], widths[0]);
        for (column, width) in widths.iter().enumerate().skip(1) {
            text += &format!(" {:>width$} |", line.get(column).map_or("", String::as_str));
        }
        if number == 0 {
            text += &format!("\n|{}|", "-".repeat(widths[0] + 2));
            text.extend(
                widths[1..]
                    .iter()
                    .map(|width| format!("{}:|", "-".repeat(width + 1))),
            );
        }
        text.push('\n');
    }
    text
}
