//! The same steps on a larger heap, on more threads, and with larger blocks.

use super::block::{Block, consume};
use super::{Job, below, seeded};
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

/// Each of `threads` holds its share of `live` blocks, and replaces random ones. Filling and
/// emptying the heap are outside the figure that this reports.
pub fn run(job: &Job, threads: usize, live: usize) -> u64 {
    let steps = job.times(10_000_000).div_ceil(threads);
    let (sizes, gate) = (&(16..=1024), &Barrier::new(threads));
    let work = |stream: usize| {
        let mut rng = seeded(stream);
        let mut blocks = Block::many(&mut rng, sizes, live / threads);
        gate.wait();
        let start = Instant::now();
        for _ in 0..steps {
            let slot = below(&mut rng, blocks.len());
            blocks[slot] = Block::random(&mut rng, sizes);
        }
        let end = Instant::now();
        gate.wait();
        (start, end, consume(blocks))
    };
    let runs: Vec<_> = thread::scope(|scope| {
        let start = |stream| scope.spawn(move || work(stream));
        let workers = Vec::from_iter((0..threads).map(start)).into_iter();
        (workers.map(|worker| worker.join().expect("a worker panicked"))).collect()
    });
    let start = runs.iter().map(|run| run.0).min();
    let end = runs.iter().map(|run| run.1).max();
    if let Some((start, end)) = start.zip(end) {
        let nanos = (end - start).as_nanos() as f64;
        job.report("a step, ns".into(), nanos / (steps * threads) as f64);
    }
    runs.iter().map(|run| run.2).sum()
}

/// Replaces a random one of 32 buffers of 33 to 256 KiB, and never writes to them.
pub fn buffers(job: &Job) -> u64 {
    let (mut rng, steps) = (seeded(0), job.times(3_000_000));
    let mut buffers: [Vec<u8>; 32] = Default::default();
    let start = Instant::now();
    for _ in 0..steps {
        let size = (33 << 10) + below(&mut rng, 223 << 10);
        buffers[below(&mut rng, 32)] = black_box(Vec::with_capacity(size));
    }
    let nanos = start.elapsed().as_nanos() as f64;
    job.report("a step, ns".into(), nanos / steps as f64);
    buffers.iter().map(|buffer| buffer.capacity() as u64).sum()
}
