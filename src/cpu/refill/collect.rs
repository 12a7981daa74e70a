//! Emptying the caches of parked threads, by rounds of the protocol in `cache::handover`.
//!
//! The first round closes a cache, and the next takes its blocks if it is still closed. So a thread
//! that runs loses nothing but the time of one slow path, even if it took none before.

use super::registry::{self, Shared};
use super::thread_cache::ThreadCache;
use crate::cpu::heap::{Block, HEAP, TO_SPANS};
use crate::size_class::{Class, MAX_SMALL};
use crate::sync::heavy_fence;
use crate::sync::lock;
use crate::sync::lock::Lock;
use core::mem::MaybeUninit;

/// Timed purges leave the caches alone while together they have no more room than this. So a program
/// that only ticks over does not keep waking the purger.
const TRIVIAL_ROOM: usize = 1 << 20;

/// What a cached block counts as at least, since it may pin a page.
const LEAST_WEIGHT: usize = 1 << 10;

/// Held through a round. Only a thread that would otherwise do that work itself waits for it.
static ROUND: Lock<()> = Lock::new(());

/// The step of a timed purge: empties the caches that no call has used since the last one. Like the
/// next function, it passes over the caller's `own`, and returns how many bytes it took.
pub(crate) fn collect_idle(own: Option<&ThreadCache>) -> usize {
    run_rounds(1, TRIVIAL_ROOM, own)
}

/// Empties the caches of all threads that are not using them at this moment.
pub(crate) fn collect_now(own: Option<&ThreadCache>) -> usize {
    run_rounds(2, 0, own)
}

/// The most that a cache could come to hold on fast paths alone.
fn room(shared: &Shared) -> usize {
    let lists = shared.lists.all();
    let room = lists.map(|(class, list)| list.observe().1 * class.size().max(LEAST_WEIGHT));
    room.sum::<usize>() + shared.buffers.room()
}

fn run_rounds(count: usize, trivial_room: usize, own: Option<&ThreadCache>) -> usize {
    // Another library's fork handler may get here, while a round waits for the fork to end.
    if lock::holds_up_forks() {
        return 0;
    }
    let _round = ROUND.lock();
    let is_own = |shared: &Shared| own.is_some_and(|own| core::ptr::eq(shared, &own.shared));
    let is_wanted = |shared: &Shared| !is_own(shared) && !shared.handover.is_emptied();
    let mut bytes = 0;
    for _ in 0..count {
        let mut total_room = 0;
        // SAFETY: this thread holds `ROUND`, so the walks and rounds are the only ones. A
        // roll's lock is that of its handovers, and the fence lies between the last two walks.
        unsafe {
            registry::walk(|shared| {
                if total_room <= trivial_room && is_wanted(shared) {
                    total_room += room(shared);
                }
                0
            });
            if total_room <= trivial_room {
                break;
            }
            registry::walk(|shared| {
                is_wanted(shared).then(|| shared.handover.watch());
                0
            });
            if !heavy_fence() {
                break;
            }
            registry::walk(|shared| {
                let mut work = 0;
                if is_wanted(shared) {
                    shared
                        .handover
                        .advance(shared.lists.all(), |class, blocks| {
                            give_copies(class, blocks);
                            shared.tally.collected(class, blocks.len());
                            bytes += blocks.len() * class.size();
                            work += blocks.len();
                        });
                    if shared.handover.is_emptied() {
                        bytes += shared.buffers.bytes();
                        work += shared.buffers.bytes() / MAX_SMALL;
                        shared.buffers.with(|buffers| buffers.flush(&HEAP));
                    }
                }
                work
            });
        }
    }
    bytes
}

/// The heap reorders what it is given, and the slots may only be read.
///
/// # Safety
/// The blocks are free blocks of `class`, and the caller gives them up.
unsafe fn give_copies(class: Class, blocks: &[Block]) {
    let mut copies = [MaybeUninit::uninit(); 128];
    for batch in blocks.chunks(copies.len()) {
        let batch = copies[..batch.len()].write_copy_of_slice(batch);
        // SAFETY: the caller's promise.
        unsafe { HEAP.give(class, batch, TO_SPANS) };
    }
}

/// A fork falls between two steps of a round, which the child need not finish. To its own rounds,
/// the threads that are gone look parked.
///
/// # Safety
/// This is the only thread of a forked child.
pub(crate) unsafe fn collect_after_fork() {
    // SAFETY: the caller's promise.
    unsafe { ROUND.reset(()) };
}
