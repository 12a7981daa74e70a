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

/// One scratch buffer of 8 to 150 MiB. Where the allocator can be told to, it purges every
/// millisecond, since at the usual pace a purge would only rarely meet a replacement.
pub fn scratch(job: &Job) -> u64 {
    let mut rng = seeded(0);
    let sizes = iter::successors(Some(150 * MIB), |size| Some(size - size / 16));
    let mut sizes = Vec::from_iter(sizes.take_while(|&size| size >= 8 * MIB));
    sizes.reverse();
    sizes.truncate(job.up_to(sizes.len()));
    if let Some(controls) = job.controls {
        (controls.set_purge_delay)(Duration::from_millis(1));
    }
    let replace = |size| {
        // Long enough for a purge to take up the last buffer, but not always to finish with it.
        thread::sleep(Duration::from_micros(rng.u64(..2000)));
        Block::random(&mut rng, &(size..=size)).read() + 1
    };
    let checksum = sizes.into_iter().map(replace).sum();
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
