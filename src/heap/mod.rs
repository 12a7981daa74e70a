//! The shared heap: depots of small blocks on top of a page heap.
//!
//! Locks are taken in this order: `purging`, depots by class and then shard, stashes, the page lock.

mod depot;
mod extent;
mod free_extents;
mod huge;
mod large;
mod limit;
#[cfg(any(feature = "checked", feature = "malloc", feature = "profile"))]
mod lookup;
mod metadata;
mod page_map;
mod pages;
mod purge;
mod regions;
mod small;
mod span;
mod stash;
#[cfg(all(test, not(loom)))]
mod tests;
mod usage;
mod verify;

pub(crate) use limit::beyond_limit;
#[cfg(feature = "checked")]
pub(crate) use lookup::Stray;
pub(crate) use purge::Reach;
pub(crate) use small::{Route, TO_SPANS, TO_TRANSFER};
pub use verify::Corruption;

use crate::lock::{Lock, RawLock};
use crate::os::{Kernel, Memory};
use crate::size_class::{CLASS_COUNT, Class};
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use crossbeam_utils::CachePadded;
use depot::Depot;
use extent::Extent;
use limit::Pressure;
use page_map::PageMap;
use pages::{PageState, Pages};
use stash::Stash;

/// The unit of extents. The kernel's pages may be larger.
pub(crate) const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

/// Threads are spread over this many sets of depots, so that they seldom share a lock or a span.
pub(crate) const SHARDS: usize = 16;

/// The start of a block of memory.
pub(crate) type Block = NonNull<u8>;

/// The heap of the process. It is all zeros at first, so it takes no room in the executable.
pub(crate) static HEAP: Heap<Kernel> = Heap::new(Kernel);

pub(crate) struct Heap<M> {
    os: M,
    map: PageMap,
    page_state: CachePadded<Lock<PageState>>,
    depots: [[CachePadded<Lock<Depot>>; CLASS_COUNT]; SHARDS],
    stashes: [CachePadded<Lock<Stash>>; SHARDS],
    /// For each class, a bit for each shard that has spans to spare.
    offers: [AtomicU32; CLASS_COUNT],
    /// Held through a purge, which has free extents detached while it makes system calls.
    purging: Lock<()>,
    pressure: CachePadded<Pressure>,
}

impl<M: Memory> Heap<M> {
    const fn new(os: M) -> Self {
        Self {
            os,
            map: PageMap::new(),
            page_state: CachePadded::new(Lock::new(PageState::new())),
            depots: [const { [const { CachePadded::new(Lock::new(Depot::new())) }; CLASS_COUNT] };
                SHARDS],
            stashes: [const { CachePadded::new(Lock::new(Stash::new())) }; SHARDS],
            offers: [const { AtomicU32::new(0) }; CLASS_COUNT],
            purging: Lock::new(()),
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
        &self.depots[shard % SHARDS][class.index()]
    }

    /// The span of a small block, or the extent of a large one.
    #[inline]
    fn extent_of(&self, block: Block) -> &'static Extent {
        self.map.extent(block.addr().get() / PAGE)
    }

    pub(crate) fn allow_huge_pages(&self, allowed: bool) {
        let mut pages = self.pages();
        pages.state.huge.forbidden = !allowed;
        pages.review_huge_pages();
    }

    /// Every lock, in the order in which to take them.
    pub(crate) fn locks(&self) -> impl Iterator<Item = &RawLock> {
        let depots = Class::all()
            .flat_map(move |class| (0..SHARDS).map(move |shard| self.depot(shard, class).raw()));
        let first = [self.purging.raw()].into_iter();
        let stashes = self.stashes.iter().map(|stash| stash.raw());
        first
            .chain(depots)
            .chain(stashes)
            .chain([self.page_state.raw()])
    }
}
