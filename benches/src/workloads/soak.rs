//! A long run of changing phases, in which survivors pin memory. What counts is whether RSS creeps.

use super::block::{Block, Sizes};
use super::churn::replace_one;
use super::threads::hand_over;
use super::{Job, below, seeded};
use crate::process;
use fastrand::Rng;
use std::time::{Duration, Instant};

const PARTS: usize = 5;
const SURVIVORS: usize = 20_000;
const BURST_BYTES: usize = 48 << 20;
const PHASES: [Sizes; 4] = [16..=64, 2048..=16_384, 64..=512, 512..=2048];

/// Runs for six seconds at scale 1, and reports on each fifth of that.
pub fn run(job: &Job) -> u64 {
    let part_time = Duration::from_millis(job.times(6000 / PARTS) as u64);
    let rng = &mut seeded(0);
    let mut survivors = Block::many(rng, &PHASES[0], SURVIVORS);
    // Only this much of the work is the same in every run.
    let checksum = phase(rng, &PHASES[0], &mut survivors);
    for part in 1..=PARTS {
        let (start, mut readings) = (Instant::now(), Vec::new());
        while readings.is_empty() || start.elapsed() < part_time {
            for sizes in &PHASES {
                phase(rng, sizes, &mut survivors);
                readings.push(process::rss_bytes().unwrap_or(0) as f64 / f64::from(1 << 20));
            }
        }
        let mean = readings.iter().sum::<f64>() / readings.len() as f64;
        job.report(format!("mean RSS in part {part}, MiB"), mean);
    }
    checksum
}

/// A burst of which one block in fifty survives, then a thread's life, then large buffers.
fn phase(rng: &mut Rng, sizes: &Sizes, survivors: &mut [Block]) -> u64 {
    let mut burst = Block::many(rng, sizes, BURST_BYTES / sizes.end());
    rng.shuffle(&mut burst);
    for block in burst.drain(..burst.len() / 50) {
        survivors[below(rng, SURVIVORS)] = block;
    }
    drop(burst);
    hand_over(rng, sizes, 1) + replace_one(rng, &(64 << 10..=2 << 20), 8, 100)
}
