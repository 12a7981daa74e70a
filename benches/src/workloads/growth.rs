//! A large block that keeps being reallocated.

use super::Job;
use super::gauge::{self, MIB};
use crate::process;
use std::hint::black_box;
use std::time::Instant;

/// Those of the one call that grows the block.
pub const FAULTS: &str = "page faults";

const ELEMENTS: usize = (128 << 20) / size_of::<u64>();

/// Pushes onto an empty `Vec` until it holds 128 MiB, drops it, and repeats.
pub fn run(job: &Job) -> u64 {
    let grow = |_| {
        let mut values = Vec::new();
        for value in 0..ELEMENTS as u64 {
            values.push(value);
        }
        // One value from each page shows that every move kept the contents.
        black_box(values).iter().step_by(512).sum::<u64>()
    };
    (0..job.times(5)).map(grow).sum()
}

/// Doubles a full block of 256 MiB that has neighbours. A copy faults in every page that it
/// writes, and moving the pages faults in none.
pub fn hemmed_in(job: &Job) -> u64 {
    let size = job.up_to(256) * MIB;
    // One on each side, since some allocators go up through the address space and some down.
    let neighbour = || black_box(Vec::<u8>::with_capacity(size));
    let (_before, mut block, _after) = (neighbour(), black_box(vec![1u8; size]), neighbour());
    let faults_before = process::page_faults();
    let (start, old_place) = (Instant::now(), block.as_ptr());
    block.reserve_exact(size);
    let block = black_box(block);
    let (time, faults) = (start.elapsed(), gauge::faults_since(faults_before));
    job.report("growth, ms".into(), time.as_secs_f64() * 1e3);
    job.report("moved".into(), f64::from(block.as_ptr() != old_place));
    gauge::report(job, FAULTS, faults);
    block
        .iter()
        .step_by(4096)
        .map(|&byte| u64::from(byte))
        .sum()
}
