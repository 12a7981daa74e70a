//! Blocks that are freed by another thread than the one that allocated them.

use super::block::{Block, Sizes, consume};
use super::{Job, seeded};
use fastrand::Rng;
use std::sync::mpsc;
use std::thread;

const BATCH: usize = 4096;
const QUEUED_BATCHES: usize = 16;

/// One thread only allocates and another only frees, as in Lever and Boreham's xmalloc-test.
pub fn producer_consumer(job: &Job) -> u64 {
    hand_over(&mut seeded(0), &(16..=256), job.times(1400))
}

/// Sends batches of blocks through a bounded queue to a new thread, which reads and frees them.
pub fn hand_over(rng: &mut Rng, sizes: &Sizes, batches: usize) -> u64 {
    let (queue, arrivals) = mpsc::sync_channel::<Vec<Block>>(QUEUED_BATCHES);
    let consumer = thread::spawn(move || arrivals.into_iter().map(consume).sum());
    for _ in 0..batches {
        queue
            .send(Block::many(rng, sizes, BATCH))
            .expect("the consumer left early");
    }
    drop(queue);
    consumer.join().expect("the consumer panicked")
}

/// Waves of four threads. Each allocates 500 blocks, frees 450 and leaves 50 to its parent.
pub fn short_lived(job: &Job) -> u64 {
    let mut rng = seeded(0);
    let mut checksum = 0;
    for _ in 0..job.times(800) {
        let wave = [(); 4].map(|()| {
            let mut rng = rng.fork();
            thread::spawn(move || {
                let mut blocks = Block::many(&mut rng, &(16..=1024), 500);
                (consume(blocks.drain(50..)), blocks)
            })
        });
        for worker in wave {
            let (sum, left) = worker.join().expect("a worker panicked");
            checksum += sum + consume(left);
        }
    }
    checksum
}
