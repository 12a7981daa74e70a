//! A very large block that is freed to make way for a larger one.

use super::block::Block;
use super::gauge::{self, MIB};
use super::{Job, seeded};
use std::hint::black_box;
use std::time::Duration;
use std::{iter, thread};

/// One if every request succeeded, and otherwise zero.
pub const GRANTED: &str = "granted";

/// The address space, in bytes, in which [`in_tight_space`] is to run.
pub const TIGHT_SPACE: u64 = 1000 * MIB as u64;

/// One scratch buffer of 8 to 150 MiB, with a temporary block beside it. A timed purge would only
/// rarely meet a replacement, so one is started just before each, where the allocator has any.
pub fn scratch(job: &Job) -> u64 {
    let mut rng = seeded(0);
    let sizes = iter::successors(Some(150 * MIB), |size| {
        Some(size - (size / 16).min(2 * MIB))
    });
    let mut sizes = Vec::from_iter(sizes.take_while(|&size| size >= 8 * MIB));
    sizes.reverse();
    sizes.truncate(job.up_to(sizes.len()));
    let mut purges = Vec::with_capacity(sizes.len());
    let replace = |size| {
        let buffer = Block::random(&mut rng, &(size..=size));
        drop(Block::random(&mut rng, &(size / 8..=size / 8)));
        let purge = job.controls.map(|controls| thread::spawn(controls.purge));
        // Long enough for the purge to start, and seldom for it to end.
        thread::sleep(Duration::from_micros(rng.u64(..500)));
        purges.extend(purge);
        buffer.read() + 1
    };
    let checksum = sizes.into_iter().map(replace).sum();
    for purge in purges {
        purge.join().expect("a purge panicked");
    }
    gauge::peak_rss(job);
    checksum
}

/// The last request fits only if the address space of the first is given up.
pub fn in_tight_space(job: &Job) -> u64 {
    let reserve = |mib: usize| {
        let mut block = Vec::<u8>::new();
        block.try_reserve_exact(job.up_to(mib) * MIB).ok()?;
        block.push(1);
        Some(black_box(block))
    };
    let (first, pin) = (reserve(600), reserve(5));
    let granted = first.is_some() && pin.is_some();
    drop(first);
    let granted = granted && reserve(700).is_some();
    gauge::report(job, GRANTED, Some(f64::from(granted)));
    // A refusal is a result, not a corruption, so the checksum must not show it.
    1
}
