//! Blocks of which the program touches only a part. The rest need not be resident.

use super::gauge::{self, KIB, MIB};
use super::{Job, below, seeded};
use std::hint::black_box;

/// A buffer with room for `capacity` bytes, of which the first `written` are written.
pub fn buffer(capacity: usize, written: usize) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(capacity);
    buffer.resize(written, 1);
    black_box(buffer)
}

fn checksum(buffers: &[Vec<u8>]) -> u64 {
    let ends = |buffer: &Vec<u8>| u64::from(buffer[0] + buffer[buffer.len() - 1]);
    buffers.iter().map(ends).sum()
}

/// Makes `count` sets of buffers, one of each `(capacity, written)` in a set, and holds them.
fn hold(job: &Job, count: usize, shapes: &[(usize, usize)]) -> u64 {
    let shapes = (0..job.up_to(count)).flat_map(|_| shapes);
    let buffers = Vec::from_iter(shapes.map(|&(capacity, written)| buffer(capacity, written)));
    gauge::rss_later(job);
    checksum(&buffers)
}

/// The read buffers of idle connections.
pub fn connections(job: &Job) -> u64 {
    hold(job, 8000, &[(32 * KIB, 200)])
}

/// Barely used buffers, each made beside a full one.
pub fn beside_dense(job: &Job) -> u64 {
    hold(job, 8000, &[(128 * KIB, 200), (40 * KIB, 40 * KIB)])
}

/// Strings that were reserved for the worst case.
pub fn over_reserved(job: &Job) -> u64 {
    hold(job, 200, &[(5_300_000, 100 * KIB)])
}

/// A zeroed GiB in which few bits are ever set.
pub fn bitmap(job: &Job) -> u64 {
    let mut rng = seeded(0);
    let mut bits = black_box(vec![0u8; job.up_to(1024) * MIB]);
    let places = Vec::from_iter((0..2000).map(|_| below(&mut rng, bits.len())));
    for &place in &places {
        bits[place] += 1;
    }
    gauge::rss_later(job);
    let bits = black_box(bits);
    places.iter().map(|&place| u64::from(bits[place])).sum()
}

/// Later waves get the memory of earlier ones, which need not be cleared by writing to it.
pub fn zeroed_waves(job: &Job) -> u64 {
    let zeroed = |_| {
        let mut block = black_box(vec![0u8; 16 * MIB]);
        block[0] += 1;
        black_box(block)
    };
    let wave = || Vec::from_iter((0..job.up_to(32)).map(zeroed));
    let firsts = |wave: &[Vec<u8>]| wave.iter().map(|block| u64::from(block[0])).sum::<u64>();
    let earlier: u64 = (0..2).map(|_| firsts(&wave())).sum();
    let last = wave();
    gauge::peak_rss(job);
    earlier + firsts(&last)
}

/// Barely used buffers that are then grown, so that a move has little to copy.
pub fn grown(job: &Job) -> u64 {
    let grow = |_| {
        let mut buffer = buffer(64 * KIB, 100);
        buffer.reserve_exact(2 * MIB - buffer.len());
        buffer
    };
    let buffers = Vec::from_iter((0..job.up_to(500)).map(grow));
    gauge::rss_later(job);
    checksum(&black_box(buffers))
}

/// Vectors that grow in turn, so that each is in the way of another and leaves copies behind.
pub fn side_by_side(job: &Job) -> u64 {
    let mut vectors = vec![Vec::new(); job.up_to(200)];
    for _ in 0..2_150_000 / (4 * KIB) {
        for vector in &mut vectors {
            vector.extend_from_slice(&[1; 4 * KIB]);
        }
    }
    gauge::peak_rss(job);
    checksum(&black_box(vectors))
}
