//! Takes the samples: a warm-up, then shuffled rounds, one fresh process each.

use crate::lineup::Contestant;
use crate::options::Options;
use anyhow::{Context, Result, ensure};
use banditalloc_benches::contestant::{PROBE_FLAG, Sample};
use banditalloc_benches::memory;
use banditalloc_benches::workloads::Workload;
use indicatif::{ProgressBar, ProgressStyle};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Instant;

/// A shorter run warms as well, since the scale does not change the size of the heap.
const WARM_UP_SHARE: f64 = 0.25;

/// Enough that the system allocator maps the memory to warm afresh, and unmaps it.
const WARM_MARGIN: usize = 40 << 20;

/// All the samples of one workload.
pub struct Heat {
    pub workload: &'static Workload,
    /// By contestant, then by round.
    pub samples: Vec<Vec<Sample>>,
}

pub fn race(
    workloads: &[&'static Workload],
    contestants: &[Contestant],
    input_dir: &Path,
    options: &Options,
) -> Result<Vec<Heat>> {
    let style = ProgressStyle::with_template("{bar:32} {pos}/{len}, {eta} left  {wide_msg}")?;
    let progress = ProgressBar::new(workloads.len() as u64).with_style(style);
    let candidates = options.pairing.candidates(contestants)?;
    let mut heats = Vec::new();
    for &workload in workloads {
        let run = |contestant: &Contestant, scale: f64| {
            let what = format!("{} on {}", workload.name, contestant.label);
            progress.set_message(what.clone());
            let mut process = command(&[], contestant, workload, scale, input_dir);
            process.args(options.probe.then_some(PROBE_FLAG));
            sample(process).with_context(|| format!("{what} failed"))
        };
        let mut heat = Heat {
            workload,
            samples: vec![Vec::new(); contestants.len()],
        };
        let mut footprints = Vec::new();
        if !workload.group.runs_at_once() {
            for contestant in contestants {
                let sample = run(contestant, options.scale.min(1.0) * WARM_UP_SHARE)?;
                footprints.push(sample.peak_rss_bytes.unwrap_or(0) as usize);
            }
        }
        let run = |index: usize| run(&contestants[index], options.scale);
        let start = Instant::now();
        while !(options.pairing).is_done(
            workload.group,
            &heat.samples,
            &candidates,
            start.elapsed(),
        ) {
            if workload.group.runs_at_once() {
                all_at_once(&mut heat, &run)?;
            } else {
                one_at_a_time(&mut heat, &footprints, run)?;
            }
            compare_checksums(&heat, contestants)?;
        }
        heats.push(heat);
        progress.inc(1);
    }
    progress.finish_and_clear();
    Ok(heats)
}

/// A round in a newly shuffled order.
fn one_at_a_time(
    heat: &mut Heat,
    footprints: &[usize],
    run: impl Fn(usize) -> Result<Sample>,
) -> Result<()> {
    let mut order = Vec::from_iter(0..heat.samples.len());
    fastrand::shuffle(&mut order);
    for index in order {
        memory::warm(footprints[index] * 3 / 2 + WARM_MARGIN);
        heat.samples[index].push(run(index)?);
    }
    Ok(())
}

/// A round of a workload whose figures are not times.
fn all_at_once(heat: &mut Heat, run: &(impl Fn(usize) -> Result<Sample> + Sync)) -> Result<()> {
    thread::scope(|scope| {
        let start = |index| scope.spawn(move || run(index));
        let runs = Vec::from_iter((0..heat.samples.len()).map(start));
        for (samples, run) in heat.samples.iter_mut().zip(runs) {
            samples.push(run.join().expect("sampling panicked")?);
        }
        Ok(())
    })
}

/// The process that takes one sample, under the command `tool` if that is not empty.
pub fn command(
    tool: &[String],
    contestant: &Contestant,
    workload: &Workload,
    scale: f64,
    input_dir: &Path,
) -> Command {
    let mut words = tool.iter().map(Path::new).chain([&*contestant.binary]);
    let mut process = Command::new(words.next().expect("the binary is there"));
    process.args(words);
    process.envs(&contestant.env);
    process
        .arg(workload.name)
        .arg(scale.to_string())
        .arg(input_dir);
    // An allocator may reserve address space before `main`, so the limit must be there by then.
    #[cfg(target_os = "linux")]
    if let Some(bytes) = workload.address_space {
        let limit = libc::rlimit {
            rlim_cur: bytes as libc::rlim_t,
            rlim_max: bytes as libc::rlim_t,
        };
        // SAFETY: the call only reads `limit`.
        let apply = move || match unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        };
        // SAFETY: `apply` neither allocates nor takes a lock, so it may follow a fork.
        unsafe { std::os::unix::process::CommandExt::pre_exec(&mut process, apply) };
    }
    process
}

pub fn sample(mut process: Command) -> Result<Sample> {
    let output = process.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot start {process:?}"))?;
    ensure!(
        output.status.success(),
        "{process:?} ended with {}",
        output.status
    );
    serde_json::from_slice(&output.stdout).context("its output is not a sample")
}

fn compare_checksums(heat: &Heat, contestants: &[Contestant]) -> Result<()> {
    let expected = heat.samples[0][0].checksum;
    for (contestant, samples) in contestants.iter().zip(&heat.samples) {
        for Sample { checksum, .. } in samples {
            ensure!(
                *checksum == expected,
                "{} has checksum {checksum} on {} but {expected} on {}: memory was corrupted, or \
                 the binaries hold different workloads",
                heat.workload.name,
                contestant.label,
                contestants[0].label,
            );
        }
    }
    Ok(())
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use banditalloc_benches::workloads;

    pub fn contestants(labels: &[&str]) -> Vec<Contestant> {
        labels
            .iter()
            .map(|label| Contestant::new(label, label.into()))
            .collect()
    }

    /// A heat with these times, in which each run's peak RSS is 1,000 bytes for each second.
    pub fn heat<const ROUNDS: usize>(name: &str, times: &[[f64; ROUNDS]]) -> Heat {
        let sample = |seconds| Sample {
            seconds,
            checksum: 7,
            peak_rss_bytes: Some((seconds * 1000.0) as u64),
            ..Sample::default()
        };
        Heat {
            workload: workloads::find(name).unwrap(),
            samples: times
                .iter()
                .map(|rounds| rounds.map(sample).into())
                .collect(),
        }
    }

    #[test]
    fn one_differing_checksum_stops_the_race() {
        let contestants = contestants(&["sound", "faulty"]);
        let mut heat = heat("pair", &[[1.0; 3]; 2]);
        compare_checksums(&heat, &contestants).unwrap();
        heat.samples[1][2].checksum = 8;
        let error = compare_checksums(&heat, &contestants)
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("pair has checksum 8 on faulty"),
            "{error}"
        );
    }
}
