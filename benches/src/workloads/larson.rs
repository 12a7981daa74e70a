//! Larson and Krishnan's server simulation: each thread replaces random blocks for a while, then
//! starts a successor that inherits them, and exits.

use super::block::{Block, Sizes, consume};
use super::{Job, below, seeded};
use fastrand::Rng;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, Scope};

const SIZES: Sizes = 8..=1000;
const SLOTS: usize = 5000;
const REPLACEMENTS_PER_THREAD: usize = 100 * SLOTS;

/// What passes from a thread to its successor.
struct Estate {
    slots: Vec<Option<Block>>,
    rng: Rng,
    replacements_left: usize,
}

/// Runs `threads` lines of succession at once.
pub fn run(job: &Job, threads: usize) -> u64 {
    let total = job.times(if threads == 1 { 7_000_000 } else { 12_000_000 });
    // As in the original, the main thread allocates and shuffles everyone's first blocks.
    let mut rng = seeded(0);
    let mut blocks = Block::many(&mut rng, &SIZES, threads * SLOTS);
    rng.shuffle(&mut blocks);
    let mut blocks = blocks.into_iter().map(Some);
    let checksum = AtomicU64::new(0);
    thread::scope(|scope| {
        for line in 1..=threads {
            let estate = Estate {
                slots: blocks.by_ref().take(SLOTS).collect(),
                rng: seeded(line),
                replacements_left: total / threads,
            };
            start_heir(scope, estate, &checksum);
        }
    });
    checksum.into_inner()
}

fn start_heir<'s>(scope: &'s Scope<'s, '_>, mut estate: Estate, checksum: &'s AtomicU64) {
    scope.spawn(move || {
        let replacements = estate.replacements_left.min(REPLACEMENTS_PER_THREAD);
        for _ in 0..replacements {
            let slot = &mut estate.slots[below(&mut estate.rng, SLOTS)];
            // Free first, and without reading the victim, as the original does.
            *slot = None;
            *slot = Some(Block::random(&mut estate.rng, &SIZES));
        }
        estate.replacements_left -= replacements;
        if estate.replacements_left > 0 {
            start_heir(scope, estate, checksum);
        } else {
            checksum.fetch_add(
                consume(estate.slots.into_iter().flatten()),
                Ordering::Relaxed,
            );
        }
    });
}
