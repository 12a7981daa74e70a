//! One thread allocating and freeing over a live heap of steady size.

use super::block::{Block, Sizes, consume};
use super::{Job, below, seeded};
use fastrand::Rng;
use std::hint::black_box;

/// Allocates 64 bytes, fills them and frees them: the fast paths alone.
pub fn pair(job: &Job) -> u64 {
    let steps = job.times(25_000_000) as u64;
    (0..steps).fold(0, |sum, step| {
        sum.wrapping_add(black_box(Box::new([step; 8]))[7])
    })
}

/// Random blocks of 16 to 1,024 bytes.
pub fn small(job: &Job) -> u64 {
    mixed(&(16..=1024), 8192, job.times(9_000_000))
}

/// Random blocks of 1 to 32 KiB.
pub fn medium(job: &Job) -> u64 {
    mixed(&(1 << 10..=32 << 10), 2048, job.times(4_000_000))
}

/// Random blocks of 64 KiB to 8 MiB.
pub fn large(job: &Job) -> u64 {
    replace_one(&mut seeded(0), &(64 << 10..=8 << 20), 20, job.times(15_000))
}

/// Replaces a random one of 32 buffers, and writes a header to the new one. Their sizes lie within
/// `doublings` of 32 KiB.
pub fn io_buffers(job: &Job, doublings: usize) -> u64 {
    let mut rng = seeded(0);
    let mut buffers: [Vec<u8>; 32] = Default::default();
    let mut checksum = 0;
    for step in 0..job.times(2_000_000) {
        // Each doubling is as likely as the next; uniform sizes would nearly all be large.
        let size = ((33 << 10) + below(&mut rng, 31 << 10)) << below(&mut rng, doublings);
        let slot = &mut buffers[below(&mut rng, 32)];
        checksum += slot.first().map_or(0, |&tag| u64::from(tag));
        *slot = Vec::with_capacity(size);
        black_box(slot).extend([step as u8; 64]);
    }
    checksum
}

/// Each step empties a random slot or fills it, so allocations and frees come in no fixed order.
fn mixed(sizes: &Sizes, slot_count: usize, steps: usize) -> u64 {
    let mut rng = seeded(0);
    let mut slots: Vec<Option<Block>> = (0..slot_count).map(|_| None).collect();
    let mut checksum = 0;
    for _ in 0..steps {
        let slot = &mut slots[below(&mut rng, slot_count)];
        match slot.take() {
            Some(block) => checksum += block.read(),
            None => *slot = Some(Block::random(&mut rng, sizes)),
        }
    }
    checksum + consume(slots.into_iter().flatten())
}

/// Keeps `live` blocks, and at each step replaces a random one.
pub fn replace_one(rng: &mut Rng, sizes: &Sizes, live: usize, steps: usize) -> u64 {
    let mut blocks = Block::many(rng, sizes, live);
    let mut checksum = 0;
    for _ in 0..steps {
        checksum += blocks.swap_remove(below(rng, live)).read();
        blocks.push(Block::random(rng, sizes));
    }
    checksum + consume(blocks)
}
