//! Demand that shifts, so that no one cache size suits the whole run.

use super::block::{Block, Sizes};
use super::churn::replace_one;
use super::threads::hand_over;
use super::{Job, seeded};
use fastrand::Rng;
use std::ops::RangeInclusive;

/// Requests that each allocate 1,000 to 4,000 small objects, use them and free them all.
pub fn bursts(job: &Job) -> u64 {
    serve(&mut seeded(0), &(16..=256), 1000..=4000, job.times(4000))
}

/// Five phases in turn, twice over. Each range of sizes meets more than one kind of use.
pub fn changing(job: &Job) -> u64 {
    let (small, medium, big) = (16..=128, 128..=1024, 1024..=8192);
    let rng = &mut seeded(0);
    let cycle = |_| {
        replace_one(rng, &small, 2000, job.times(1_000_000))
            + serve(rng, &medium, 2000..=8000, job.times(120))
            + hand_over(rng, &small, job.times(160))
            + replace_one(rng, &medium, 2000, job.times(700_000))
            + serve(rng, &big, 100..=1000, job.times(400))
    };
    (0..2).map(cycle).sum()
}

/// Each request allocates a number of blocks drawn from `depth`, reads them, then frees them.
fn serve(rng: &mut Rng, sizes: &Sizes, depth: RangeInclusive<usize>, requests: usize) -> u64 {
    let request = |_| {
        let count = rng.usize(depth.clone());
        let blocks = Block::many(rng, sizes, count);
        blocks.iter().map(Block::read).sum::<u64>()
    };
    (0..requests).map(request).sum()
}
