//! The programs that the libraries are preloaded into, and taking one sample of one.

use anyhow::{Context, Result, bail, ensure};
use banditalloc_benches::contestant::parse_scale;
use banditalloc_benches::workloads::{Group, Job, Workload};
use std::env;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

pub const PACKAGE_DIR: &str = env!("CARGO_MANIFEST_DIR");
const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../preload/clients/run");

/// Names the library for a sample, or is empty for none. The process that measures preloads nothing.
pub const LIBRARY_VARIABLE: &str = "PRELOAD_RACE_LIBRARY";

/// The name, the compiler and the flags of each way that larson gets and frees its blocks.
const LARSON_BUILDS: [(&str, &str, &[&str]); 3] = [
    ("c", "cc", &[]),
    ("plain", "c++", &["-xc++"]),
    (
        "sized",
        "c++",
        &["-xc++", "-fsized-deallocation", "-DSIZED"],
    ),
];

/// The input of each job is the directory that [`prepare`] filled.
pub static ALL: [Workload; 12] = [
    Workload::new("larson-1", Group::Synthetic, |job| larson(job, "c", "1")),
    Workload::new("larson-2", Group::Synthetic, |job| larson(job, "c", "2")),
    Workload::new("larson-8", Group::Synthetic, |job| larson(job, "c", "8")),
    Workload::new("new-plain-2", Group::Synthetic, |job| {
        larson(job, "plain", "2")
    }),
    Workload::new("new-plain-8", Group::Synthetic, |job| {
        larson(job, "plain", "8")
    }),
    Workload::new("new-sized-2", Group::Synthetic, |job| {
        larson(job, "sized", "2")
    }),
    Workload::new("new-sized-8", Group::Synthetic, |job| {
        larson(job, "sized", "8")
    }),
    Workload::new("python", Group::Real, |job| client(job, "python")),
    Workload::new("git", Group::Real, |job| client(job, "git")),
    Workload::new("sort", Group::Real, |job| client(job, "sort")),
    Workload::new("c++", Group::Real, |job| client(job, "c++")),
    Workload::new("cargo", Group::Real, |job| client(job, "cargo")),
];

fn larson(job: &Job, build: &str, threads: &str) -> u64 {
    let replacements = format!("{:.0}", 12e6 * job.scale);
    let program = Path::new(job.input).join(format!("larson-{build}"));
    checksum(Command::new(program).args([threads, &replacements]))
}

fn client(job: &Job, name: &str) -> u64 {
    checksum(Command::new(CLIENTS).args([name, job.input]))
}

fn checksum(command: &mut Command) -> u64 {
    command.env(
        "LD_PRELOAD",
        env::var_os(LIBRARY_VARIABLE).unwrap_or_default(),
    );
    let output = output(command).unwrap_or_else(|error| panic!("{error:#}"));
    BuildHasherDefault::<DefaultHasher>::new().hash_one(output)
}

pub fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot start {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", output.status);
    Ok(output.stdout)
}

pub fn prepare(dir: &Path) -> Result<()> {
    for (build, compiler, flags) in LARSON_BUILDS {
        let mut compiler = Command::new(compiler);
        compiler
            .args(flags)
            .args(["-O2", "-pthread", "larson.c", "-o"]);
        output(
            compiler
                .arg(dir.join(format!("larson-{build}")))
                .current_dir(PACKAGE_DIR),
        )?;
    }
    output(Command::new(CLIENTS).arg("prepare").arg(dir)).map(drop)
}

/// Runs the workload that the arguments name, and prints its sample as JSON.
pub fn take_sample() -> Result<()> {
    let [name, scale, input] = &Vec::from_iter(env::args().skip(1))[..] else {
        bail!("expected WORKLOAD SCALE INPUT_DIR");
    };
    let workload = ALL.iter().find(|workload| workload.name == name);
    let workload = workload.with_context(|| format!("no workload is named `{name}`"))?;
    let scale = parse_scale(scale).map_err(anyhow::Error::msg)?;
    let start = Instant::now();
    let checksum = (workload.run)(&Job::new(scale, input));
    let sample = serde_json::json!({
        "seconds": start.elapsed().as_secs_f64(),
        "checksum": checksum,
        "peak_rss_bytes": peak_rss_of_children(),
    });
    println!("{sample}");
    Ok(())
}

/// That of the largest single process among all descendants.
fn peak_rss_of_children() -> Option<u64> {
    cfg_select! {
        target_os = "linux" => {
            // SAFETY: `rusage` is plain data, which the call fills in.
            unsafe {
                let mut usage: libc::rusage = std::mem::zeroed();
                let status = libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
                (status == 0).then_some(usage.ru_maxrss as u64 * 1024)
            }
        }
        _ => None,
    }
}
