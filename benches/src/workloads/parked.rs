//! Threads that have freed all they used, and now wait.

use super::block::{Block, Sizes, consume};
use super::gauge::{self, KIB, MIB};
use super::{Job, seeded};
use std::hint::black_box;
use std::sync::{Barrier, mpsc};
use std::thread;

/// How much of its limit the allocator handed out before it refused.
pub const SHARE_OF_LIMIT: &str = "% of the limit";

const SIZES: Sizes = 16..=4 * KIB - 1;

/// Starts threads that each do `work` in turn and park. Calls `meanwhile`, and then ends them.
fn beside_parked(threads: usize, work: impl Fn(usize) -> u64 + Sync, meanwhile: impl Fn()) -> u64 {
    let (work, end) = (&work, &Barrier::new(threads + 1));
    let (done, checksums) = mpsc::sync_channel(1);
    thread::scope(|scope| {
        let start = |stream| {
            let done = done.clone();
            scope.spawn(move || {
                done.send(work(stream)).expect("the main thread waits");
                end.wait();
            });
            checksums.recv().expect("a sender is left")
        };
        let checksum = (0..threads).map(start).sum();
        meanwhile();
        end.wait();
        checksum
    })
}

fn fill_and_free(stream: usize, bytes: usize) -> u64 {
    let count = 2 * bytes / (SIZES.start() + SIZES.end());
    consume(Block::many(&mut seeded(stream), &SIZES, count))
}

/// A large pool, of which every thread has served one request.
pub fn pool(job: &Job) -> u64 {
    let work = |stream| fill_and_free(stream, 400 * KIB);
    beside_parked(job.up_to(512), work, || gauge::rss_later(job))
}

/// What parked threads have freed should not count against a limit. No figure without one.
pub fn under_limit(job: &Job) -> u64 {
    const LIMIT: usize = 64 * MIB;
    const PIECE: usize = 64 * KIB;
    let take_all = || {
        let Some(controls) = job.controls else { return };
        let mut pieces = Vec::with_capacity(2 * LIMIT / PIECE);
        while pieces.len() < pieces.capacity() {
            let mut piece = Vec::new();
            if piece.try_reserve_exact(PIECE).is_err() {
                break;
            }
            piece.resize(PIECE, 1u8);
            pieces.push(black_box(piece));
        }
        (controls.set_limit)(None);
        let share = (pieces.len() * PIECE) as f64 / LIMIT as f64;
        gauge::report(job, SHARE_OF_LIMIT, Some(share * 100.0));
    };
    if let Some(controls) = job.controls {
        (controls.set_limit)(Some(LIMIT));
    }
    let work = |stream| fill_and_free(stream, 1_600_000);
    beside_parked(job.up_to(64), work, take_all)
}

/// Many threads and a purge come first. A buffer that is freed after them must still go back.
pub fn after_purge(job: &Job) -> u64 {
    let touch_every_size = |stream| {
        let mut rng = seeded(stream);
        let sizes = std::iter::successors(Some(8), |size| Some(size + (size / 16).max(8)));
        let sizes = sizes.take_while(|&size| size <= 32 * KIB);
        consume(sizes.map(|size| Block::random(&mut rng, &(size..=size))))
    };
    let checksum = beside_parked(16, touch_every_size, || {});
    if let Some(controls) = job.controls {
        (controls.purge)();
    }
    drop(black_box(vec![1u8; job.up_to(48) * MIB]));
    gauge::rss_later(job);
    checksum
}
