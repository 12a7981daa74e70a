//! Each thread's cache: how its lists are refilled, drained and sized, and taken back once it parks.

mod batches;
mod booking;
mod budget;
mod buffers;
mod clock;
mod collect;
mod large;
mod limits;
pub(crate) mod registry;
mod tally;
mod thread_cache;
mod upkeep;

pub(crate) use booking::{count_allocation, count_free};
pub(crate) use clock::{Load, advance_epoch, count_purge};
pub(crate) use collect::{collect_after_fork, collect_idle, collect_now};
pub(crate) use tally::Kind;
pub(crate) use thread_cache::ThreadCache;

use crate::cpu::heap::{Block, HEAP};
use crate::size_class::Class;
use core::mem::MaybeUninit;

/// Takes one block past the caches.
pub(crate) fn take_one(shard: usize, class: Class) -> Option<Block> {
    let mut slot = [MaybeUninit::uninit()];
    let (count, _) = HEAP.take(shard, class, &mut slot);
    // SAFETY: the heap set as many slots as it counted.
    (count == 1).then(|| unsafe { slot[0].assume_init() })
}

/// Takes a block for the cache itself, on behalf of a thread in `shard`.
fn take_record(shard: usize, class: Class) -> Option<Block> {
    take_one(HEAP.shard_for_records(shard), class)
}
