//! The thread caches, on one roll for each shard: spreads threads over those, and adds up their counts.

use super::budget::storage_for;
use super::buffers::SharedBuffers;
use super::tally::{Flow, Tally, UNCACHED};
use crate::cpu::cache::{Busy, FreeLists, Handover};
use crate::cpu::heap::{HEAP, MAX_SHARDS};
use crate::size_class::{CLASS_COUNT, Class};
use crate::sync::AtomicU64;
use crate::sync::lock::{Lock, RawLock};
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};
use crossbeam_utils::CachePadded;

/// The part of a cache that other threads may reach. Only its owner writes the counts, the handover
/// guards the lists and the buffers, and the rest is written under the lock of its roll.
#[repr(C)]
pub(super) struct Shared {
    pub(super) lists: FreeLists,
    pub(super) handover: Handover,
    pub(super) buffers: SharedBuffers,
    pub(super) tally: Tally,
    shard: AtomicUsize,
    serial: AtomicU32,
    refills: [AtomicU64; CLASS_COUNT],
    drains: [AtomicU64; CLASS_COUNT],
    previous: AtomicPtr<Shared>,
    next: AtomicPtr<Shared>,
}

fn increment(count: &AtomicU64) {
    count.store(count.load(Relaxed) + 1, Relaxed);
}

impl Shared {
    pub(super) const fn new() -> Self {
        Self {
            lists: FreeLists::new(),
            handover: Handover::new(),
            buffers: SharedBuffers::new(),
            tally: Tally::new(),
            shard: AtomicUsize::new(0),
            serial: AtomicU32::new(0),
            refills: [const { AtomicU64::new(0) }; CLASS_COUNT],
            drains: [const { AtomicU64::new(0) }; CLASS_COUNT],
            previous: AtomicPtr::new(ptr::null_mut()),
            next: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// # Safety
    /// The cache is this thread's, which is in no other slow path.
    #[inline]
    pub(super) unsafe fn enter(&self) -> Busy<'_> {
        let lists = self.lists.all().map(|(_, list)| list);
        // SAFETY: the caller's promise.
        unsafe { self.handover.enter(lists, || ROLLS[self.shard()].lock()) }
    }

    pub(super) fn shard(&self) -> usize {
        self.shard.load(Relaxed)
    }

    pub(super) fn serial(&self) -> u32 {
        self.serial.load(Relaxed)
    }

    pub(super) fn count_refill(&self, class: Class) {
        increment(&self.refills[class.index()]);
    }

    pub(super) fn count_drain(&self, class: Class) {
        increment(&self.drains[class.index()]);
    }

    pub(super) fn drains(&self, class: Class) -> u64 {
        self.drains[class.index()].load(Relaxed)
    }

    fn add_to(&self, totals: &mut [ClassTotals; CLASS_COUNT]) {
        for class in Class::all() {
            let (len, limit) = self.lists.of(class).observe();
            let sum = &mut totals[class.index()];
            sum.refills += self.refills[class.index()].load(Relaxed);
            sum.drains += self.drains(class);
            #[cfg(feature = "hit-counters")]
            {
                sum.hits += self.lists.hits(class);
            }
            sum.cached += len;
            if let Some(storage) = storage_for(limit) {
                totals[storage.index()].internal += 1;
            }
        }
    }
}

/// One class's counts, over all threads past and present.
#[derive(Clone, Copy)]
pub(crate) struct ClassTotals {
    pub(crate) refills: u64,
    pub(crate) drains: u64,
    pub(crate) hits: u64,
    /// Blocks on free lists.
    pub(crate) cached: usize,
    /// Blocks that the caches themselves are made of.
    pub(crate) internal: usize,
}

impl ClassTotals {
    const NONE: Self = Self {
        refills: 0,
        drains: 0,
        hits: 0,
        cached: 0,
        internal: 0,
    };
}

/// The counts of all threads' caches.
pub(crate) struct Totals {
    pub(crate) classes: [ClassTotals; CLASS_COUNT],
    /// The bytes of the large blocks that threads keep.
    pub(crate) buffers: usize,
    pub(crate) flow: Flow,
    /// How often the rolls were locked.
    pub(crate) locks: u64,
}

/// Invariant: every cache that is linked from `first` is alive, and `cursor` is null or one of them.
struct Roll {
    first: AtomicPtr<Shared>,
    /// Where [`walk`] goes on.
    cursor: AtomicPtr<Shared>,
    exited: [ClassTotals; CLASS_COUNT],
    exited_flow: Flow,
}

static ROLLS: [CachePadded<Lock<Roll>>; MAX_SHARDS] = [const {
    CachePadded::new(Lock::new(Roll {
        first: AtomicPtr::new(ptr::null_mut()),
        cursor: AtomicPtr::new(ptr::null_mut()),
        exited: [ClassTotals::NONE; CLASS_COUNT],
        exited_flow: Flow::NONE,
    }))
}; MAX_SHARDS];

/// What every thread writes as it starts and ends.
struct Census {
    /// The running threads that have a cache, in each shard.
    loads: [AtomicU32; MAX_SHARDS],
    serial: AtomicU32,
    /// One past the last shard that has ever had a thread.
    reach: AtomicUsize,
}

static CENSUS: CachePadded<Census> = CachePadded::new(Census {
    loads: [const { AtomicU32::new(0) }; MAX_SHARDS],
    serial: AtomicU32::new(0),
    reach: AtomicUsize::new(0),
});

impl Roll {
    fn follow(&self, link: &AtomicPtr<Shared>) -> Option<&Shared> {
        // SAFETY: linked caches are alive, and stay linked while the roll is borrowed.
        unsafe { link.load(Relaxed).as_ref() }
    }
}

fn rolls_in_use() -> &'static [CachePadded<Lock<Roll>>] {
    &ROLLS[..CENSUS.reach.load(Relaxed)]
}

/// Only a fork holds more than one.
pub(crate) fn locks() -> impl Iterator<Item = &'static RawLock> {
    ROLLS[HEAP.thread_shards()].iter().map(|roll| roll.raw())
}

/// Joins the least used shard. Threads that start at the same moment try a few times to differ.
fn join_shard() -> usize {
    let mut tries = 0..4;
    loop {
        let loads = (HEAP.thread_shards()).map(|shard| (CENSUS.loads[shard].load(Relaxed), shard));
        let (least, shard) = loads.min().unwrap_or_default();
        if CENSUS.loads[shard].fetch_add(1, Relaxed) <= least || tries.next().is_none() {
            CENSUS.reach.fetch_max(shard + 1, Relaxed);
            return shard;
        }
        leave_shard(shard);
    }
}

fn leave_shard(shard: usize) {
    CENSUS.loads[shard].fetch_sub(1, Relaxed);
}

/// Lets `build` make a cache on the least used shard, and registers it.
///
/// # Safety
/// The cache stays alive until it is passed to [`remove`].
pub(super) unsafe fn add(
    build: impl FnOnce(usize) -> Option<&'static Shared>,
) -> Option<&'static Shared> {
    let shard = join_shard();
    let roll = ROLLS[shard].lock();
    let Some(shared) = build(shard) else {
        leave_shard(shard);
        return None;
    };
    shared.shard.store(shard, Relaxed);
    let serial = CENSUS.serial.fetch_add(1, Relaxed).wrapping_add(1);
    shared.serial.store(serial, Relaxed);
    shared.next.store(roll.first.load(Relaxed), Relaxed);
    let link = ptr::from_ref(shared).cast_mut();
    if let Some(next) = roll.follow(&roll.first) {
        next.previous.store(link, Relaxed);
    }
    roll.first.store(link, Relaxed);
    Some(shared)
}

/// Unregisters a flushed cache.
pub(super) fn remove(shared: &Shared) {
    let mut roll = ROLLS[shared.shard()].lock();
    let previous = roll.follow(&shared.previous);
    let incoming = previous.map_or(&roll.first, |previous| &previous.next);
    incoming.store(shared.next.load(Relaxed), Relaxed);
    if let Some(next) = roll.follow(&shared.next) {
        next.previous.store(shared.previous.load(Relaxed), Relaxed);
    }
    if ptr::eq(roll.cursor.load(Relaxed), shared) {
        roll.cursor.store(shared.next.load(Relaxed), Relaxed);
    }
    shared.add_to(&mut roll.exited);
    roll.exited_flow.add(shared.tally.counters.read());
    leave_shard(shared.shard());
}

/// Visits, under the lock of its roll, every cache that is registered from start to end. `visit` tells
/// how many blocks it moved, so that others never wait for much more than one cache's worth.
///
/// # Safety
/// No other walk is under way.
pub(super) unsafe fn walk(mut visit: impl FnMut(&Shared) -> usize) {
    /// About what one hold of the lock may cost, and what a bare visit does, in blocks moved.
    const STEP: usize = 8192;
    const VISIT: usize = 32;
    for roll in rolls_in_use() {
        let (mut roll, mut work) = (roll.lock(), 0);
        roll.cursor.store(roll.first.load(Relaxed), Relaxed);
        while let Some(shared) = roll.follow(&roll.cursor) {
            roll.cursor.store(shared.next.load(Relaxed), Relaxed);
            work += VISIT + visit(shared);
            if work >= STEP {
                (roll, work) = (roll.let_waiters_in(), 0);
            }
        }
    }
}

/// In a forked child only one thread runs, in the shard `survivor`. The others' caches stay listed, until they are collected
/// and after.
pub(crate) fn after_fork(survivor: Option<usize>) {
    for (shard, load) in CENSUS.loads.iter().enumerate() {
        load.store((survivor == Some(shard)).into(), Relaxed);
    }
}

/// Each cache is a block of `cache_class`.
pub(super) fn add_up(cache_class: Class) -> Totals {
    let mut totals = Totals {
        classes: [ClassTotals::NONE; CLASS_COUNT],
        buffers: 0,
        flow: UNCACHED.read(),
        locks: 0,
    };
    for roll in rolls_in_use().iter().map(|roll| roll.lock()) {
        totals.locks += roll.earlier_uses();
        totals.flow.add(roll.exited_flow);
        for (sum, exited) in totals.classes.iter_mut().zip(&roll.exited) {
            sum.refills += exited.refills;
            sum.drains += exited.drains;
            sum.hits += exited.hits;
        }
        let first = roll.follow(&roll.first);
        for shared in core::iter::successors(first, |shared| roll.follow(&shared.next)) {
            shared.add_to(&mut totals.classes);
            totals.classes[cache_class.index()].internal += 1;
            totals.buffers += shared.buffers.bytes();
            totals.flow.add(shared.tally.counters.read());
        }
    }
    totals
}
