//! Threads are spread over shards, so that they seldom share a lock or a span.
//!
//! After those of the threads come a few that serve only the allocator's own records. These stay with
//! a parked thread, and among the program's blocks each would pin a page.

use super::Heap;
use super::parts::units::MAX_SHARDS;
use crate::os;
use crate::os::Memory;
use crate::size_class::Class;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// So many shards of threads share one for records.
const SHARERS: usize = 8;

/// Two for each processor, since a thread may be descheduled while it holds a lock.
fn count_for(processors: usize) -> usize {
    let most = MAX_SHARDS / (SHARERS + 1) * SHARERS;
    (processors.min(most) * 2)
        .next_multiple_of(SHARERS)
        .clamp(2 * SHARERS, most)
}

impl<M: Memory> Heap<M> {
    /// The shards for threads. Their number never changes once it has been asked for.
    #[inline]
    pub(crate) fn thread_shards(&self) -> Range<usize> {
        let count = || NonZeroUsize::new(count_for(os::processors())).unwrap_or(NonZeroUsize::MIN);
        0..self.shard_count.get_or_init(count).get()
    }

    /// Where the records of a thread in `shard` come from.
    pub(crate) fn shard_for_records(&self, shard: usize) -> usize {
        self.thread_shards().end + shard / SHARERS
    }

    pub(super) fn all_shards(&self) -> Range<usize> {
        0..self.shard_for_records(self.thread_shards().end)
    }

    /// The shards whose depots of `class` may hold something.
    pub(super) fn shards_of(&self, class: Class) -> impl Iterator<Item = usize> + Clone + use<M> {
        members(self.users[class.index()].load(Relaxed))
    }
}

pub(super) fn members(mask: u64) -> impl Iterator<Item = usize> + Clone {
    let rests = core::iter::successors(Some(mask), |rest| Some(rest & rest.wrapping_sub(1)));
    (rests.take_while(|&rest| rest != 0)).map(|rest| rest.trailing_zeros() as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_follows_the_processors_and_leaves_room_for_records() {
        let counts = [0, 2, 9, 16, 28, usize::MAX].map(count_for);
        assert_eq!(counts, [16, 16, 24, 32, 56, 56]);
        assert!(counts.iter().all(|n| n + n / SHARERS <= MAX_SHARDS));
    }
}
