//! The figures that the memory workloads report.

use super::Job;
use crate::process;
use std::thread;
use std::time::Duration;

/// Resident memory after a pause.
pub const RSS_LATER: &str = "MiB 3 s later";
/// Resident memory at the end of a run that never pauses for long.
pub const RSS_AT_END: &str = "MiB at the end";
/// The most that was ever resident.
pub const PEAK_RSS: &str = "MiB at the peak";
/// How many mappings the process has. Linux refuses more than about 65,000.
pub const MAPPINGS: &str = "mappings";

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub fn in_mib(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

/// Reports a figure, if this system has it, and the mappings at this moment.
pub fn report(job: &Job, figure: &str, value: Option<f64>) {
    let mappings = process::mappings().map(|count| count as f64);
    for (name, value) in [(figure, value), (MAPPINGS, mappings)] {
        if let Some(value) = value {
            job.report(name.into(), value);
        }
    }
}

/// Sleeps, for less if the job is scaled down.
pub fn pause(job: &Job, millis: usize) {
    thread::sleep(Duration::from_micros(job.up_to(millis * 1000) as u64));
}

pub fn rss_later(job: &Job) {
    pause(job, 3000);
    report(job, RSS_LATER, process::rss_bytes().map(in_mib));
}

pub fn peak_rss(job: &Job) {
    report(job, PEAK_RSS, process::peak_rss_bytes().map(in_mib));
}

/// The page faults since an earlier reading of them.
pub fn faults_since(before: Option<u64>) -> Option<f64> {
    Some((process::page_faults()? - before?) as f64)
}
