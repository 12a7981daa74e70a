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

const BLOCK: usize = 256;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

struct Phase {
    name: &'static str,
    seconds: f64,
    /// How many blocks one job allocates and frees, and the seconds from one job to the next.
    blocks: usize,
    period: f64,
}

const PHASES: [Phase; 4] = [
    Phase {
        name: "requests",
        seconds: 1.0,
        blocks: 3500,
        period: 0.0,
    },
    Phase {
        name: "a job every 1.6 s",
        seconds: 4.8,
        blocks: 200_000,
        period: 1.6,
    },
    Phase {
        name: "a larger one every 3.2 s",
        seconds: 6.4,
        blocks: 600_000,
        period: 3.2,
    },
    Phase {
        name: "one every 0.4 s",
        seconds: 2.0,
        blocks: 400_000,
        period: 0.4,
    },
];

type Series = Vec<(f64, f64)>;

#[derive(Default)]
struct Record {
    delay_seconds: Series,
    list_blocks: Series,
    rss_mib: Series,
}

/// The kernel's figure on Linux, and the allocator's own estimate elsewhere.
fn rss_mib(stats: &banditalloc::Stats) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse().ok());
    kib.unwrap_or(stats.resident_bytes as f64 / 1024.0) / 1024.0
}

fn run_phases() -> Record {
    let (started, mut record) = (Instant::now(), Record::default());
    let now = || started.elapsed().as_secs_f64();
    let (mut phase_end, mut next_job, mut delay) = (0.0, 0.0, None);
    for phase in PHASES {
        println!("{:5.1} s: {}", now(), phase.name);
        phase_end += phase.seconds;
        while now() < phase_end {
            let sample_end = now() + SAMPLE_INTERVAL.as_secs_f64();
            while now() < sample_end && next_job <= now() {
                next_job = now() + phase.period;
                black_box(vec![vec![1u8; BLOCK]; phase.blocks]);
            }
            std::thread::sleep(Duration::from_secs_f64((sample_end - now()).max(0.0)));
            let (time, stats) = (now(), banditalloc::stats());
            let kept = stats.purge_delay.unwrap_or_default();
            if delay.replace(kept) != Some(kept) {
                println!("{time:5.1} s:   free memory is now kept for {kept:?}");
            }
            let class = stats.classes().iter().find(|class| class.size >= BLOCK);
            let longest_list = class.map_or(0, |class| class.drain_threshold);
            record.delay_seconds.push((time, kept.as_secs_f64()));
            record.list_blocks.push((time, longest_list as f64));
            record.rss_mib.push((time, rss_mib(&stats)));
        }
    }
    record
}

fn draw_panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    title: &str,
    line: Series,
) -> Result<(), Box<dyn Error>> {
    let end: f64 = PHASES.iter().map(|phase| phase.seconds).sum();
    let top = 1.25 * line.iter().map(|point| point.1).fold(0.1, f64::max);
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
    for Phase { name, seconds, .. } in PHASES {
        chart.draw_series([PathElement::new([(start, 0.0), (start, top)], BLACK)])?;
        chart.draw_series([Text::new(name, (start + 0.02, top), ("sans-serif", 13))])?;
        start += seconds;
    }
    chart.draw_series([PathElement::new(line, BLUE.stroke_width(2))])?;
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).unwrap_or("learning.svg".into());
    std::fs::write(&path, "").map_err(|cause| format!("cannot write {path}: {cause}"))?;
    let record = run_phases();
    let canvas = SVGBackend::new(&path, (1200, 720)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let panels = canvas.split_evenly((3, 1));
    draw_panel(&panels[0], "free memory is kept, s", record.delay_seconds)?;
    draw_panel(&panels[1], "RSS, MiB", record.rss_mib)?;
    draw_panel(
        &panels[2],
        "blocks that a thread may cache",
        record.list_blocks,
    )?;
    canvas.present()?;
    println!("{}\nwrote {path}", banditalloc::stats());
    Ok(())
}
