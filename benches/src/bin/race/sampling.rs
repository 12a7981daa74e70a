//! Takes the samples: a warm-up, then shuffled rounds, one fresh process each.

use crate::lineup::Contestant;
use crate::options::Options;
use anyhow::{Context, Result, ensure};
use banditalloc_benches::contestant::{PROBE_FLAG, Sample};
use banditalloc_benches::memory;
use banditalloc_benches::workloads::{Group, Workload};
use indicatif::{ProgressBar, ProgressStyle};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;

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
    let mut heats = Vec::new();
    for &workload in workloads {
        let run = |contestant: &Contestant, scale: f64| {
            let what = format!("{} on {}", workload.name, contestant.label);
            progress.set_message(what.clone());
            let mut process = command(contestant, workload, scale, input_dir);
            process.args(options.probe.then_some(PROBE_FLAG));
            sample(process).with_context(|| format!("{what} failed"))
        };
        let mut heat = Heat {
            workload,
            samples: vec![Vec::new(); contestants.len()],
        };
        if workload.group == Group::Memory {
            all_at_once(&mut heat, contestants, options, run)?;
        } else {
            one_at_a_time(&mut heat, contestants, options, run)?;
        }
        heats.push(heat);
        progress.inc(1);
    }
    progress.finish_and_clear();
    Ok(heats)
}

fn one_at_a_time(
    heat: &mut Heat,
    contestants: &[Contestant],
    options: &Options,
    run: impl Fn(&Contestant, f64) -> Result<Sample>,
) -> Result<()> {
    let mut footprints = Vec::new();
    for contestant in contestants {
        let sample = run(contestant, options.scale.min(1.0) * WARM_UP_SHARE)?;
        footprints.push(sample.peak_rss_bytes.unwrap_or(0) as usize);
    }
    let mut order: Vec<usize> = (0..contestants.len()).collect();
    for _ in 0..options.rounds.unwrap_or(5) {
        fastrand::shuffle(&mut order);
        for &index in &order {
            memory::warm(footprints[index] * 3 / 2 + WARM_MARGIN);
            heat.samples[index].push(run(&contestants[index], options.scale)?);
        }
        compare_checksums(heat, contestants)?;
    }
    Ok(())
}

/// For workloads that mostly sleep, and whose figures are not times.
fn all_at_once(
    heat: &mut Heat,
    contestants: &[Contestant],
    options: &Options,
    run: impl Fn(&Contestant, f64) -> Result<Sample> + Sync,
) -> Result<()> {
    for _ in 0..options.rounds.unwrap_or(1) {
        thread::scope(|scope| {
            let run = &run;
            let start = |contestant| scope.spawn(move || run(contestant, options.scale));
            let runs = Vec::from_iter(contestants.iter().map(start));
            for (samples, run) in heat.samples.iter_mut().zip(runs) {
                samples.push(run.join().expect("sampling panicked")?);
            }
            anyhow::Ok(())
        })?;
        compare_checksums(heat, contestants)?;
    }
    Ok(())
}

/// The process that takes one sample.
pub fn command(
    contestant: &Contestant,
    workload: &Workload,
    scale: f64,
    input_dir: &Path,
) -> Command {
    let mut process = Command::new(&contestant.binary);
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

fn sample(mut process: Command) -> Result<Sample> {
    let output = process.stderr(Stdio::inherit()).output()?;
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
