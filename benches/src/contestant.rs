//! A contestant's process: runs one workload once and prints a [`Sample`] as JSON.

use crate::process;
use crate::workloads::{self, BUSY, Controls, Group, Job};
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

/// Asks the allocator about itself. It is also called from a thread of its own.
pub type Probe = fn() -> Reading;

/// What a [`Probe`] found.
pub struct Reading {
    /// Free small blocks in the caches that the learner sizes.
    pub cached_bytes: u64,
    /// Events offered to its learner so far.
    pub events: u64,
    /// Those of them that were dropped.
    pub dropped_events: u64,
}

/// The last argument of a contestant that is to sample its [`Probe`].
pub const PROBE_FLAG: &str = "--probe";

const PROBE_INTERVAL: Duration = Duration::from_millis(5);

/// How long after a workload its [`Aftermath`] is measured, and then for how long.
const SETTLING_TIME: Duration = Duration::from_secs(3);
const IDLE_TIME: Duration = Duration::from_secs(2);

/// What a process is like once it has gone idle. Linux only.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Aftermath {
    /// Resident memory three seconds after the workload.
    pub rss_bytes: u64,
    /// How often its other threads woke in two seconds, later still.
    pub wake_ups: u64,
}

/// What banditalloc's background thread did during a run. Linux only.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Background {
    /// Its CPU time, as a share of the workload's wall time.
    pub core_share: f64,
    /// Events offered to the learner.
    pub events: u64,
    /// Those of them that were dropped.
    pub dropped_events: u64,
}

/// What one run of one workload measured.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sample {
    /// Wall time of the workload, without starting the process or reading the input. For a
    /// service, only the time that it spent on requests.
    pub seconds: f64,
    /// The workload's result, which does not depend on the allocator.
    pub checksum: u64,
    /// The most memory the process had resident. Linux only.
    pub peak_rss_bytes: Option<u64>,
    /// The mean of its resident memory over time. Present for [`Group::Service`], on Linux.
    pub mean_rss_bytes: Option<u64>,
    /// The page faults of the workload. Linux only.
    pub page_faults: Option<u64>,
    /// The mean of the probe's readings, if there is a probe and it was asked for.
    pub cached_bytes: Option<u64>,
    /// Present if the allocator has a probe, and its background thread ran.
    pub background: Option<Background>,
    /// Present for the workloads of [`Group::Aftermath`].
    pub aftermath: Option<Aftermath>,
    /// What the workload or the contestant reported besides, by name.
    #[serde(default)]
    pub figures: Vec<(String, f64)>,
}

/// The whole `main` of a contestant. Its arguments are `WORKLOAD SCALE INPUT_DIR [--probe]`.
pub fn main(probe: Option<Probe>) -> ExitCode {
    main_with(probe, None, |_| {})
}

/// Like [`main`], for a contestant that has controls, or figures to add after the workload.
pub fn main_with(
    probe: Option<Probe>,
    controls: Option<Controls>,
    afterwards: fn(&Job),
) -> ExitCode {
    match take_sample(probe, controls, afterwards) {
        Ok(sample) => {
            println!("{}", serde_json::json!(sample));
            ExitCode::SUCCESS
        }
        Err(cause) => {
            eprintln!("error: {cause}");
            ExitCode::FAILURE
        }
    }
}

/// Parses the factor by which a run is lengthened.
pub fn parse_scale(text: &str) -> Result<f64, String> {
    let in_range = |scale: &f64| *scale > 0.0 && *scale <= 10_000.0;
    let scale = text.parse().ok().filter(in_range);
    scale.ok_or_else(|| format!("the scale must be above 0 and at most 10000, not `{text}`"))
}

fn take_sample(
    probe: Option<Probe>,
    controls: Option<Controls>,
    afterwards: fn(&Job),
) -> Result<Sample, String> {
    let mut args: Vec<String> = env::args().skip(1).collect();
    let probe_wanted = args.pop_if(|arg| arg == PROBE_FLAG).is_some();
    let [name, scale, input_dir] = &args[..] else {
        return Err(format!("expected WORKLOAD SCALE INPUT_DIR [{PROBE_FLAG}]"));
    };
    let workload = workloads::find(name).ok_or_else(|| format!("no workload is named `{name}`"))?;
    let input = match workload.input {
        Some(input) => {
            let path = Path::new(input_dir).join(input.file_name());
            fs::read_to_string(&path).map_err(|e| format!("cannot read {}: {e}", path.display()))?
        }
        None => String::new(),
    };
    let mut job = Job::new(parse_scale(scale)?, &input);
    job.controls = controls;
    let timed = || {
        let start = Instant::now();
        let checksum = (workload.run)(&job);
        (start.elapsed().as_secs_f64(), checksum)
    };
    let cached = probe
        .filter(|_| probe_wanted)
        .map(|probe| move || probe().cached_bytes);
    let is_watched = workload.group == Group::Service && process::rss_bytes().is_some();
    let rss = is_watched.then_some(|| process::rss_bytes().unwrap_or(0));
    let faults_before = process::page_faults();
    let (((wall_seconds, checksum), cached_bytes), mean_rss_bytes) =
        with_probe(rss, || with_probe(cached, timed));
    let faults = process::page_faults().zip(faults_before);
    afterwards(&job);
    let mut figures = job.into_figures();
    let busy = figures.extract_if(.., |figure| figure.0 == BUSY).next();
    Ok(Sample {
        seconds: busy.map_or(wall_seconds, |(_, millis)| millis / 1e3),
        checksum,
        mean_rss_bytes,
        page_faults: faults.map(|(after, before)| after - before),
        peak_rss_bytes: process::peak_rss_bytes(),
        cached_bytes,
        background: probe.and_then(|probe| background(probe(), wall_seconds)),
        aftermath: (workload.group == Group::Aftermath)
            .then(aftermath)
            .flatten(),
        figures,
    })
}

fn background(reading: Reading, seconds: f64) -> Option<Background> {
    Some(Background {
        core_share: process::background_seconds()? / seconds,
        events: reading.events,
        dropped_events: reading.dropped_events,
    })
}

fn aftermath() -> Option<Aftermath> {
    thread::sleep(SETTLING_TIME);
    let rss_bytes = process::rss_bytes()?;
    // Measuring allocates, which is activity too: let its effects pass.
    process::wake_ups()?;
    thread::sleep(SETTLING_TIME);
    let before = process::wake_ups()?;
    thread::sleep(IDLE_TIME);
    let wake_ups = process::wake_ups()?.saturating_sub(before);
    Some(Aftermath {
        rss_bytes,
        wake_ups,
    })
}

/// Runs `work`, and returns with its result the mean of the probe's readings meanwhile, if any.
fn with_probe<T>(
    probe: Option<impl Fn() -> u64 + Send + 'static>,
    work: impl FnOnce() -> T,
) -> (T, Option<u64>) {
    let Some(probe) = probe else {
        return (work(), None);
    };
    let (running, finished) = mpsc::channel::<()>();
    let sampler = thread::spawn(move || {
        let (mut sum, mut readings) = (0, 0);
        while finished.recv_timeout(PROBE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            sum += probe();
            readings += 1;
        }
        sum.checked_div(readings).unwrap_or_else(probe)
    });
    let result = work();
    drop(running);
    (result, Some(sampler.join().expect("the probe panicked")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_is_read_however_short_the_run() {
        for pause in [Duration::ZERO, PROBE_INTERVAL * 4] {
            assert_eq!(with_probe(Some(|| 42), || thread::sleep(pause)).1, Some(42));
        }
    }
}
