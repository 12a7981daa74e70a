//! The shared heap: depots and stashes, on top of the page heap in [`pages`], which is built from the
//! plain structures in [`parts`]. The files here take the locks, and make the system calls that are
//! too long to make under one.
//!
//! Locks are taken in this order: `discarding`, depots by class and then shard, stashes, the page lock.

mod buffers;
mod large;
mod limit;
#[cfg(any(feature = "checked", feature = "malloc", feature = "profile"))]
mod lookup;
mod pages;
mod parts;
mod promotion;
mod purge;
mod resize;
mod settle;
mod shards;
mod small;
mod stash;
mod stashing;
mod sweep;
#[cfg(all(test, not(loom)))]
mod tests;
mod usage;
mod verify;
mod watch;
mod witness;

pub(crate) use buffers::Buffers;
#[cfg(feature = "checked")]
pub(crate) use lookup::Stray;
pub(crate) use pages::limit::beyond_limit;
pub(crate) use parts::idle::{Keep, Reach};
pub(crate) use parts::units::{Block, MAX_SHARDS, PAGE};
pub(crate) use small::{Route, TO_SPANS, TO_TRANSFER};
pub use verify::Corruption;

use crate::os::{Kernel, Memory};
use crate::size_class::{CLASS_COUNT, Class};
use crate::sync::AtomicU64;
use crate::sync::lock::{Lock, RawLock};
use crossbeam_utils::CachePadded;
use once_cell::race::OnceNonZeroUsize;
use pages::{PageState, Pages};
use parts::depot::Depot;
use parts::extent::{Extent, List};
use parts::page_map::PageMap;
use parts::pressure::Pressure;
use stash::Stash;

/// The heap of the process. It is all zeros at first, so it takes no room in the executable.
pub(crate) static HEAP: Heap<Kernel> = Heap::new(Kernel);

pub(crate) struct Heap<M> {
    os: M,
    map: PageMap,
    shard_count: OnceNonZeroUsize,
    page_state: CachePadded<Lock<PageState>>,
    depots: [[CachePadded<Lock<Depot>>; CLASS_COUNT]; MAX_SHARDS],
    stashes: [CachePadded<Lock<Stash>>; MAX_SHARDS],
    /// For each class, a bit for each shard that has spans to spare.
    offers: [CachePadded<AtomicU64>; CLASS_COUNT],
    /// For each class, a bit for each shard that has ever had a span. Purges pass over the others.
    users: [AtomicU64; CLASS_COUNT],
    /// Held while a piece of free memory is detached to be discarded, one piece at a time. It holds the
    /// pieces that the kernel refused, or they would be picked again.
    discarding: Lock<List>,
    pressure: CachePadded<Pressure>,
}

impl<M: Memory> Heap<M> {
    const fn new(os: M) -> Self {
        Self {
            os,
            map: PageMap::new(),
            shard_count: OnceNonZeroUsize::new(),
            page_state: CachePadded::new(Lock::new(PageState::new())),
            depots: [const { [const { CachePadded::new(Lock::new(Depot::new())) }; CLASS_COUNT] };
                MAX_SHARDS],
            stashes: [const { CachePadded::new(Lock::new(Stash::new())) }; MAX_SHARDS],
            offers: [const { CachePadded::new(AtomicU64::new(0)) }; CLASS_COUNT],
            users: [const { AtomicU64::new(0) }; CLASS_COUNT],
            discarding: Lock::new(List::new()),
            pressure: CachePadded::new(Pressure::new()),
        }
    }

    fn pages(&self) -> Pages<'_, M> {
        Pages {
            os: &self.os,
            map: &self.map,
            pressure: &self.pressure,
            state: self.page_state.lock(),
        }
    }

    fn depot(&self, shard: usize, class: Class) -> &Lock<Depot> {
        &self.depots[shard % MAX_SHARDS][class.index()]
    }

    /// The span of a small block, or the extent of a large one.
    #[inline]
    fn extent_of(&self, block: Block) -> &'static Extent {
        self.map.extent(block.addr().get() / PAGE)
    }

    /// Every lock, in the order in which to take them.
    pub(crate) fn locks(&self) -> impl Iterator<Item = &RawLock> {
        let depots = Class::all().flat_map(move |class| {
            self.all_shards()
                .map(move |shard| self.depot(shard, class).raw())
        });
        let first = [self.discarding.raw()].into_iter();
        let stashes = self.all_shards().map(|shard| self.stash(shard).raw());
        first
            .chain(depots)
            .chain(stashes)
            .chain([self.page_state.raw()])
    }
}
