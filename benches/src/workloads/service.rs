//! Services that run for seconds and change as they go. Keeping free memory saves them time, and
//! giving it back saves them RSS, so no one setting suits them all.

use super::block::{Block, Sizes, consume};
use super::desk::Desk;
use super::gauge::{KIB, MIB};
use super::sparse::buffer;
use super::{Job, below, seeded};
use fastrand::Rng;
use std::sync::mpsc;
use std::{mem, thread};

const RECORDS: Sizes = 32..=2 * KIB;
const BUFFERS: Sizes = 32 * KIB..=512 * KIB;

/// About `bytes` in blocks of `sizes`.
fn blocks(rng: &mut Rng, sizes: &Sizes, bytes: usize) -> Vec<Block> {
    Block::many(rng, sizes, 2 * bytes / (sizes.start() + sizes.end()))
}

/// About `bytes`, half in records and half in buffers.
fn working_set(rng: &mut Rng, bytes: usize) -> [Vec<Block>; 2] {
    [RECORDS, BUFFERS].map(|sizes| blocks(rng, &sizes, bytes / 2))
}

fn release(sets: impl IntoIterator<Item = [Vec<Block>; 2]>) -> u64 {
    sets.into_iter().flatten().map(consume).sum()
}

/// A large job that comes back a little after its memory would usually have been given up.
pub fn batch(job: &Job) -> u64 {
    let rng = &mut seeded(0);
    Desk::run(job, |desk| {
        for _ in 0..3 {
            desk.serve(|| release([working_set(rng, 192 * MIB)]));
            desk.wait(2200);
        }
    })
}

/// Bursts of requests that overlap, with short pauses and one long one.
pub fn bursts(job: &Job) -> u64 {
    let rng = &mut seeded(0);
    Desk::run(job, |desk| {
        for pause in [50, 300, 20, 100, 600, 50, 2500, 20, 200, 100] {
            let mut open = Vec::new();
            for _ in 0..rng.usize(16..=96) {
                desk.serve(|| {
                    open.push(working_set(rng, MIB + MIB / 4));
                    1
                });
            }
            desk.serve(|| release(open));
            desk.wait(pause);
        }
    })
}

/// A cache fills, loses most of its entries and fills again, while requests replace entries.
pub fn cache(job: &Job) -> u64 {
    const FULL: usize = 200_000;
    let (rng, mut entries) = (&mut seeded(0), Vec::with_capacity(FULL));
    Desk::run(job, |desk| {
        for (wanted, millis) in [(FULL, 700), (FULL / 32, 2600), (FULL, 700)] {
            while entries.len() != wanted {
                desk.serve(|| {
                    let missing = wanted.saturating_sub(entries.len()).min(1000);
                    entries.extend((0..missing).map(|_| Block::random(rng, &RECORDS)));
                    let excess = entries.len().saturating_sub(wanted).min(1000);
                    consume((0..excess).map(|_| entries.swap_remove(below(rng, entries.len()))))
                });
            }
            desk.steadily(millis, || {
                let replace = |_| {
                    let entry = &mut entries[below(rng, wanted)];
                    mem::replace(entry, Block::random(rng, &RECORDS))
                };
                consume((0..200).map(replace))
            });
        }
    })
}

/// A pool of 32 threads is busy, parks, and is busy again. Each request goes to four of them.
pub fn pool(job: &Job) -> u64 {
    const THREADS: usize = 32;
    const FAN_OUT: usize = 4;
    let (reply, replies) = mpsc::channel();
    thread::scope(|scope| {
        let start = |stream| {
            let ((inbox, requests), reply) = (mpsc::channel(), reply.clone());
            scope.spawn(move || {
                let rng = &mut seeded(stream);
                for () in requests {
                    let checksum = release([working_set(rng, 2 * MIB)]);
                    reply.send(checksum).expect("the main thread waits");
                }
            });
            inbox
        };
        let inboxes = Vec::from_iter((0..THREADS).map(start));
        let mut in_turn = inboxes.iter().cycle();
        let mut request = || {
            for inbox in in_turn.by_ref().take(FAN_OUT) {
                inbox.send(()).expect("a worker panicked");
            }
            replies.iter().take(FAN_OUT).sum()
        };
        Desk::run(job, |desk| {
            desk.steadily(700, &mut request);
            desk.wait(2600);
            desk.steadily(700, &mut request);
        })
    })
}

/// Connections come and go. Their buffers are barely used in one phase, and filled in the next.
pub fn buffers(job: &Job) -> u64 {
    const CAPACITY: usize = 128 * KIB;
    const CONNECTIONS: usize = 1500;
    Desk::run(job, |desk| {
        for written in [200, CAPACITY, 200, CAPACITY] {
            let mut open = Vec::new();
            desk.steadily(750, || {
                open.extend((0..CONNECTIONS / 150).map(|_| buffer(CAPACITY, written)));
                open.len() as u64
            });
            desk.wait(250);
            desk.serve(|| open.into_iter().map(|each| each.len() as u64).sum());
        }
    })
}
