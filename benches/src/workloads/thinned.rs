//! A heap of which most blocks were freed, in a program that keeps working.

use super::block::Block;
use super::gauge::{self, KIB, MIB};
use super::{Job, seeded};
use crate::process;

/// The mean over the runs of a periodic job.
pub const FAULTS: &str = "page faults a run";

/// `bytes` in blocks of `size`.
pub fn fill(bytes: usize, size: usize) -> Vec<Block> {
    Block::many(&mut seeded(0), &(size..=size), bytes / size)
}

/// Frees all but every `one_in`th block.
pub fn thin(blocks: Vec<Block>, one_in: usize) -> Vec<Block> {
    // Collecting would keep the old vector's memory.
    let mut kept = Vec::with_capacity(blocks.len().div_ceil(one_in));
    kept.extend(blocks.into_iter().step_by(one_in));
    kept
}

fn thinned_cache(job: &Job) -> Vec<Block> {
    thin(fill(job.up_to(512) * MIB, KIB), 64)
}

/// A light load of the same size must not keep all the holes warm.
pub fn under_load(job: &Job) -> u64 {
    let cache = thinned_cache(job);
    let request = |_| {
        gauge::pause(job, 10);
        checksum(&fill(3 * MIB, KIB))
    };
    let served: u64 = (0..job.up_to(600)).map(request).sum();
    let rss = process::rss_bytes().map(gauge::in_mib);
    gauge::report(job, gauge::RSS_AT_END, rss);
    served + checksum(&cache)
}

/// The holes must not cost a job that fills other memory its huge pages.
pub fn beside_job(job: &Job) -> u64 {
    const RUNS: u64 = 3;
    let cache = thinned_cache(job);
    let before = process::page_faults();
    let run = |_| {
        gauge::pause(job, 2500);
        checksum(&fill(job.up_to(256) * MIB, 64 * KIB))
    };
    let done: u64 = (0..RUNS).map(run).sum();
    let mean = gauge::faults_since(before).map(|faults| faults / RUNS as f64);
    gauge::report(job, FAULTS, mean);
    done + checksum(&cache)
}

/// Counts the blocks too, since the tag of a round size is zero.
pub fn checksum(blocks: &[Block]) -> u64 {
    blocks.iter().map(|block| block.read() + 1).sum()
}
