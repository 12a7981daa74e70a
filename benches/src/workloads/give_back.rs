//! A burst that is freed for good. What counts is the memory that stays.

use super::block::Block;
use super::{Job, seeded};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

const THREADS: usize = 4;
const BURST: usize = 512 << 20;

/// Four threads allocate 512 MiB of 16 to 512 bytes, free it in random order, and park for good.
pub fn run(job: &Job) -> u64 {
    let count = job.up_to(BURST / THREADS / 264);
    let full = Arc::new(Barrier::new(THREADS));
    let (done, checksums) = mpsc::channel();
    for stream in 0..THREADS {
        let (full, done) = (full.clone(), done.clone());
        thread::spawn(move || {
            let mut rng = seeded(stream);
            let mut blocks = Block::many(&mut rng, &(16..=512), count);
            let checksum: u64 = blocks.iter().map(Block::read).sum();
            rng.shuffle(&mut blocks);
            full.wait();
            drop(blocks);
            done.send(checksum).expect("the main thread waits");
            loop {
                thread::park();
            }
        });
    }
    checksums.iter().take(THREADS).sum()
}
