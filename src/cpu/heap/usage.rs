//! How much memory the heap holds, and in what state.

use super::Heap;
use super::parts::span::Shape;
use super::parts::units::PAGE;
use crate::os::Memory;
use crate::size_class::{CLASS_COUNT, Class};

/// Bytes, but for the counts of blocks. The parts are read one after another.
pub(crate) struct Usage {
    pub(crate) mapped: usize,
    /// Pages that were handed out and not yet returned, and the heap's own records.
    pub(crate) resident: usize,
    pub(crate) occupied: usize,
    pub(crate) peak_occupied: usize,
    /// Large blocks that are live or kept by threads, and the large blocks and spans in stashes.
    pub(crate) large: usize,
    pub(crate) stashed: usize,
    /// For each class, the blocks that have left their spans.
    pub(crate) issued: [usize; CLASS_COUNT],
    /// Those of them that are in transfer caches.
    pub(crate) in_transfer: [usize; CLASS_COUNT],
    /// How often the locks of depots and stashes were taken, and the page lock.
    pub(crate) shard_locks: u64,
    pub(crate) page_locks: u64,
}

impl<M: Memory> Heap<M> {
    pub(crate) fn usage(&self) -> Usage {
        let (mut issued, mut in_transfer) = ([0; CLASS_COUNT], [0; CLASS_COUNT]);
        let (mut stashed, mut stashed_large, mut shard_locks) = (0, 0, 0);
        for class in Class::all() {
            for shard in self.shards_of(class) {
                let depot = self.depot(shard, class).lock();
                issued[class.index()] +=
                    depot.spans * Shape::of(class).blocks - depot.free - depot.parked;
                in_transfer[class.index()] += depot.transfer.blocks().len();
                shard_locks += depot.earlier_uses();
            }
        }
        for stash in self.all_shards().map(|shard| self.stash(shard).lock()) {
            stashed += stash.pages();
            stashed_large += stash.block_pages();
            shard_locks += stash.earlier_uses();
        }
        let state = self.pages().state;
        let refused: usize = state.pools.iter().map(|pool| pool.cold.dirty).sum();
        let pages = state.occupied() + state.dirty() + refused;
        Usage {
            mapped: state.regions.mapped + state.regions.map_bytes + state.metadata.mapped,
            resident: pages * PAGE + state.metadata.mapped,
            occupied: state.occupied() * PAGE,
            peak_occupied: state.peak * PAGE,
            large: (state.in_use() - state.in_spans).saturating_sub(stashed_large) * PAGE,
            stashed: stashed * PAGE,
            issued,
            in_transfer,
            shard_locks,
            page_locks: state.earlier_uses(),
        }
    }
}
