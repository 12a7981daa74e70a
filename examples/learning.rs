//! Runs a workload that changes phase, and draws what the learner and the purger make of it.
//!
//! `cargo run --release --example learning [FILE.svg]`

use plotters::coord::Shift;
use plotters::prelude::*;
use std::error::Error;
use std::hint::black_box;
use std::time::{Duration, Instant};

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

const SIZES: [usize; 2] = [256, 2048];
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// A name, a length in seconds, and how many blocks of each size one burst allocates and frees.
const PHASES: [(&str, f64, [usize; 2]); 5] = [
    ("deep 256 B, shallow 2 KiB", 1.0, [3500, 6]),
    ("shallow 256 B, deep 2 KiB", 1.0, [40, 450]),
    ("vast bursts", 1.0, [150_000, 20_000]),
    ("shallow bursts", 2.5, [40, 6]),
    ("deep bursts", 1.0, [3500, 450]),
];

type Series = Vec<(f64, f64)>;

#[derive(Default)]
struct Record {
    arms: [Series; 2],
    miss_percent: [Series; 2],
    rss_mib: Series,
}

/// The kernel's figure on Linux, and the allocator's own estimate elsewhere.
fn rss_mib(stats: &banditalloc::Stats) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse().ok());
    kib.unwrap_or(stats.resident_bytes as f64 / 1024.0) / 1024.0
}

/// Repeats bursts for one sample's time, and counts them.
fn run_bursts(depths: [usize; 2], blocks: &mut Vec<Vec<u8>>) -> usize {
    let (started, mut bursts) = (Instant::now(), 0);
    while started.elapsed() < SAMPLE_INTERVAL {
        for (size, depth) in SIZES.into_iter().zip(depths) {
            blocks.extend((0..depth).map(|_| vec![1; size]));
        }
        black_box(&mut *blocks).clear();
        bursts += 1;
    }
    bursts
}

fn run_phases() -> Record {
    let (started, mut record) = (Instant::now(), Record::default());
    let (mut phase_end, mut refills) = (0.0, [0; 2]);
    for (name, seconds, depths) in PHASES {
        println!("{phase_end:.1} s: {name}");
        phase_end += seconds;
        let mut blocks = Vec::new();
        while started.elapsed().as_secs_f64() < phase_end {
            let bursts = run_bursts(depths, &mut blocks);
            let (time, stats) = (started.elapsed().as_secs_f64(), banditalloc::stats());
            let classes = stats.classes().iter().filter(|c| SIZES.contains(&c.size));
            for (index, class) in classes.enumerate() {
                let misses = class.refills - std::mem::replace(&mut refills[index], class.refills);
                let allocations = bursts * depths[index];
                record.arms[index].push((time, class.arm as f64));
                record.miss_percent[index].push((time, 100.0 * misses as f64 / allocations as f64));
            }
            record.rss_mib.push((time, rss_mib(&stats)));
        }
    }
    record
}

fn draw_panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    title: &str,
    lines: &[Series],
) -> Result<(), Box<dyn Error>> {
    let end: f64 = PHASES.iter().map(|phase| phase.1).sum();
    let top = 1.25
        * lines
            .iter()
            .flatten()
            .map(|point| point.1)
            .fold(0.1, f64::max);
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .x_label_area_size(35)
        .y_label_area_size(55)
        .build_cartesian_2d(0.0..end, 0.0..top)?;
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0)
        .y_labels(5)
        .x_desc("seconds")
        .y_desc(title)
        .draw()?;
    let mut start = 0.0;
    for (name, seconds, _) in PHASES {
        chart.draw_series([PathElement::new([(start, 0.0), (start, top)], BLACK)])?;
        chart.draw_series([Text::new(name, (start + 0.02, top), ("sans-serif", 13))])?;
        start += seconds;
    }
    for ((line, size), colour) in lines.iter().zip(SIZES).zip([BLUE, RED]) {
        let style = colour.mix(0.7).stroke_width(2);
        let series = chart.draw_series([PathElement::new(line.clone(), style)])?;
        let key = move |(x, y)| PathElement::new([(x, y), (x + 15, y)], style);
        series.label(format!("{size} B")).legend(key);
    }
    if lines.len() > 1 {
        chart
            .configure_series_labels()
            .background_style(WHITE)
            .draw()?;
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).unwrap_or("learning.svg".into());
    std::fs::write(&path, "").map_err(|cause| format!("cannot write {path}: {cause}"))?;
    let record = run_phases();
    let canvas = SVGBackend::new(&path, (1200, 720)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let panels = canvas.split_evenly((3, 1));
    draw_panel(&panels[0], "chosen arm", &record.arms)?;
    draw_panel(&panels[1], "misses, % of allocations", &record.miss_percent)?;
    draw_panel(&panels[2], "RSS, MiB", &[record.rss_mib])?;
    canvas.present()?;
    println!("{}\nwrote {path}", banditalloc::stats());
    Ok(())
}
