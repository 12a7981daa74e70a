//! How long single calls take, the slowest included.

use super::block::Sizes;
use super::{Job, below, seeded};
use std::hint::black_box;
use std::mem::MaybeUninit;
use std::time::Instant;

/// The last bucket also takes everything slower.
const BUCKETS: usize = 1 << 16;

/// How many calls took each number of nanoseconds. Recording allocates nothing.
struct Histogram(Vec<u32>);

impl Histogram {
    fn new() -> Self {
        Self(vec![0; BUCKETS])
    }

    #[inline(always)]
    fn time<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = black_box(call());
        self.0[(start.elapsed().as_nanos() as usize).min(BUCKETS - 1)] += 1;
        result
    }

    fn percentile(&self, percent: f64) -> usize {
        let calls: u32 = self.0.iter().sum();
        let mut faster = 0;
        let covers = |count: &u32| {
            faster += count;
            f64::from(faster) >= f64::from(calls) * percent / 100.0
        };
        self.0.iter().position(covers).unwrap_or(BUCKETS)
    }

    fn report(&self, job: &Job, call: &str) {
        for percent in [50.0, 99.0, 99.9, 99.99] {
            let nanos = self.percentile(percent);
            job.report(format!("{call} p{percent}, ns"), nanos as f64);
        }
    }
}

/// Replaces one block at a time among 50,000.
pub fn steady(job: &Job) -> u64 {
    measure(job, 50_000, 1)
}

/// Frees 10,000 of them at a time and then allocates as many, which overflows every cache.
pub fn waves(job: &Job) -> u64 {
    measure(job, 50_000, 10_000)
}

fn measure(job: &Job, live: usize, wave: usize) -> u64 {
    const SIZES: Sizes = 16..=1024;
    let (mut allocs, mut frees) = (Histogram::new(), Histogram::new());
    let mut rng = seeded(0);
    let mut blocks: Vec<Box<[MaybeUninit<u8>]>> = Vec::with_capacity(live);
    let mut checksum = 0;
    for _ in 0..job.times(2_000_000 / wave) {
        while blocks.len() < live {
            let size = SIZES.start() + below(&mut rng, SIZES.end() - SIZES.start() + 1);
            let mut block = allocs.time(|| Box::new_uninit_slice(size));
            black_box(block[0].write(1));
            blocks.push(block);
        }
        for _ in 0..wave {
            let block = blocks.swap_remove(below(&mut rng, blocks.len()));
            checksum += black_box(&block).len() as u64;
            frees.time(|| drop(block));
        }
    }
    allocs.report(job, "alloc");
    frees.report(job, "free");
    checksum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_least_time_that_covers_that_share_of_calls() {
        let mut histogram = Histogram::new();
        (histogram.0[10], histogram.0[20], histogram.0[900]) = (500, 498, 2);
        let percentiles = [50.0, 99.0, 99.9].map(|percent| histogram.percentile(percent));
        assert_eq!(percentiles, [10, 20, 900]);
    }
}
