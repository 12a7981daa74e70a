//! A contestant's process: runs one workload once and prints a [`Sample`] as JSON.

use crate::workloads::{self, Job};
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

/// Reads how many bytes the allocator holds in its caches. It is called from a thread of its own.
pub type Probe = fn() -> u64;

/// The last argument of a contestant that is to sample its [`Probe`].
pub const PROBE_FLAG: &str = "--probe";

const PROBE_INTERVAL: Duration = Duration::from_millis(5);

/// What one run of one workload measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    /// Wall time of the workload, without starting the process or reading the input.
    pub seconds: f64,
    /// The workload's result, which does not depend on the allocator.
    pub checksum: u64,
    /// The most memory the process had resident. Linux only.
    pub peak_rss_bytes: Option<u64>,
    /// The mean of the probe's readings, if there is a probe and it was asked for.
    pub cached_bytes: Option<u64>,
}

/// The whole `main` of a contestant. Its arguments are `WORKLOAD SCALE INPUT_DIR [--probe]`.
pub fn main(probe: Option<Probe>) -> ExitCode {
    match take_sample(probe) {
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

fn take_sample(probe: Option<Probe>) -> Result<Sample, String> {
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
    let job = Job {
        scale: parse_scale(scale)?,
        input: &input,
    };
    let timed = || {
        let start = Instant::now();
        let checksum = (workload.run)(&job);
        (start.elapsed().as_secs_f64(), checksum)
    };
    let ((seconds, checksum), cached_bytes) = match probe.filter(|_| probe_wanted) {
        Some(probe) => {
            let (result, mean) = with_probe(probe, timed);
            (result, Some(mean))
        }
        None => (timed(), None),
    };
    Ok(Sample {
        seconds,
        checksum,
        peak_rss_bytes: peak_rss_bytes(),
        cached_bytes,
    })
}

/// Runs `work`, and returns with its result the mean of the probe's readings meanwhile.
fn with_probe<T>(probe: Probe, work: impl FnOnce() -> T) -> (T, u64) {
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
    (result, sampler.join().expect("the probe panicked"))
}

/// `VmHWM` starts afresh at `exec`, whereas `ru_maxrss` would include the runner's own peak.
fn peak_rss_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let field = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    let kib: u64 = field.split_whitespace().next()?.parse().ok()?;
    Some(kib * 1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_is_read_however_short_the_run() {
        for pause in [Duration::ZERO, PROBE_INTERVAL * 4] {
            assert_eq!(with_probe(|| 42, || thread::sleep(pause)).1, 42);
        }
    }
}
