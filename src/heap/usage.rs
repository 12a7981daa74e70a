//! How much memory the heap holds, and in what state.

use super::span::Shape;
use super::{Heap, PAGE, SHARDS};
use crate::os::Memory;
use crate::size_class::{CLASS_COUNT, Class};

/// Bytes, but for the counts of blocks. The parts are read one after another.
pub(crate) struct Usage {
    pub(crate) mapped: usize,
    /// Pages that were handed out and not yet returned, and the heap's own records.
    pub(crate) resident: usize,
    pub(crate) large: usize,
    /// For each class, the blocks that have left their spans.
    pub(crate) issued: [usize; CLASS_COUNT],
    /// Those of them that are in transfer caches.
    pub(crate) in_transfer: [usize; CLASS_COUNT],
}

impl<M: Memory> Heap<M> {
    pub(crate) fn usage(&self) -> Usage {
        let (mut issued, mut in_transfer, mut hollow) = ([0; CLASS_COUNT], [0; CLASS_COUNT], 0);
        for class in Class::all() {
            for shard in 0..SHARDS {
                let depot = self.depot(shard, class).lock();
                issued[class.index()] += depot.spans * Shape::of(class).blocks - depot.free;
                in_transfer[class.index()] += depot.transfer.blocks().len();
                hollow += depot.hollow;
            }
        }
        let state = self.pages().state;
        let pages = (state.in_use + state.warm.dirty + state.cold.dirty).saturating_sub(hollow);
        Usage {
            mapped: state.regions.mapped + state.regions.map_bytes + state.metadata.mapped,
            resident: pages * PAGE + state.metadata.mapped,
            large: (state.in_use - state.in_spans) * PAGE,
            issued,
            in_transfer,
        }
    }

    /// A quick estimate of the bytes that the program has touched and the heap still holds.
    pub(crate) fn touched_bytes(&self) -> usize {
        self.pages().state.touched() * PAGE
    }
}
