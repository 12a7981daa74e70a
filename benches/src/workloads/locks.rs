//! How often the whole heap is locked. Few cores hide the waiting, but not the count.

use super::block::Sizes;
use super::gauge::{self, MIB};
use super::{Job, Tally, below, seeded, thinned};
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;

pub const BY_CALLS: &str = "global locks a million calls";
pub const BY_REFILLS: &str = "global locks in 100 refills";

const THREADS: usize = 64;

/// Runs `work`, and returns with its checksum what the allocator counted meanwhile, if it counts.
fn tallied(job: &Job, work: impl FnOnce() -> u64) -> (u64, Option<Tally>) {
    let tally = || job.controls.map(|controls| (controls.tally)());
    let before = tally();
    let checksum = work();
    let change = tally().zip(before).map(|(after, before)| Tally {
        global_locks: after.global_locks - before.global_locks,
        shard_locks: after.shard_locks - before.shard_locks,
        refills: after.refills - before.refills,
    });
    (checksum, change)
}

/// Churns 10 MB in the holes of a thinned heap, after they have been purged.
pub fn after_thinning(job: &Job) -> u64 {
    let kept = thinned::thin(thinned::fill(job.up_to(128) * MIB, 512), 100);
    gauge::pause(job, 3000);
    let churn = |_| thinned::checksum(&thinned::fill(10_000_000, 512));
    let (checksum, tally) = tallied(job, || (0..job.times(20)).map(churn).sum());
    if let Some(tally) = tally {
        let share = tally.global_locks as f64 / tally.refills.max(1) as f64;
        job.report(BY_REFILLS.into(), share * 100.0);
    }
    checksum + thinned::checksum(&kept)
}

/// Each of 64 threads keeps `live` buffers and replaces random ones, for `calls` in all.
pub fn replace(job: &Job, sizes: Sizes, live: usize, calls: usize) -> u64 {
    on_many_threads(job, &sizes, live, calls, 2, |buffer, size| {
        *buffer = Vec::with_capacity(size);
    })
}

/// The same, but each step reallocates a buffer to a new size.
pub fn resize(job: &Job, sizes: Sizes, live: usize, calls: usize) -> u64 {
    on_many_threads(job, &sizes, live, calls, 1, |buffer, size| {
        buffer.shrink_to(size);
        buffer.reserve_exact(size);
    })
}

fn on_many_threads(
    job: &Job,
    sizes: &Sizes,
    live: usize,
    calls: usize,
    calls_in_step: usize,
    step: fn(&mut Vec<u8>, usize),
) -> u64 {
    let steps = job.times(calls).div_ceil(THREADS * calls_in_step);
    let gate = &Barrier::new(THREADS);
    let work = |stream| {
        let (mut rng, mut buffers) = (seeded(stream), vec![Vec::new(); live]);
        // Without the gates, a thread could end before the next starts, and leave it its cache.
        gate.wait();
        for _ in 0..steps {
            let size = sizes.start() + below(&mut rng, sizes.end() - sizes.start() + 1);
            step(black_box(&mut buffers[below(&mut rng, live)]), size);
        }
        gate.wait();
        buffers.iter().map(Vec::capacity).sum::<usize>() as u64
    };
    let (checksum, tally) = tallied(job, || {
        thread::scope(|scope| {
            let threads =
                Vec::from_iter((0..THREADS).map(|stream| scope.spawn(move || work(stream))));
            let results = threads.into_iter().map(|thread| thread.join());
            results.map(|sum| sum.expect("a thread panicked")).sum()
        })
    });
    if let Some(tally) = tally {
        let millions = (steps * THREADS * calls_in_step) as f64 / 1e6;
        job.report(BY_CALLS.into(), tally.global_locks as f64 / millions);
        let shard_rate = tally.shard_locks as f64 / millions;
        job.report("shard locks a million calls".into(), shard_rate);
    }
    checksum
}
