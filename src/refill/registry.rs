//! The list of thread caches: it spreads threads over the shards, and adds up their counts.

use super::limits::storage_for;
use super::thread_cache::ThreadCache;
use crate::cache::{Busy, FreeLists, Handover};
use crate::heap::SHARDS;
use crate::lock::{Lock, RawLock};
use crate::size_class::{CLASS_COUNT, Class};
use crate::sync::AtomicU64;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize, Ordering::Relaxed};

/// The part of a cache that other threads may reach. Only its owner writes the counts, the handover
/// guards the lists, and the rest is written under the registry's lock.
#[repr(C)]
pub(super) struct Shared {
    pub(super) lists: FreeLists,
    pub(super) handover: Handover,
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
        unsafe { self.handover.enter(lists, || REGISTRY.lock()) }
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

/// Invariant: every cache that is linked from `first` is alive, and `cursor` is null or one of them.
struct Registry {
    first: AtomicPtr<Shared>,
    /// Where [`walk`] goes on.
    cursor: AtomicPtr<Shared>,
    /// How many threads use each shard.
    loads: [u32; SHARDS],
    serial: u32,
    exited: [ClassTotals; CLASS_COUNT],
}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    first: AtomicPtr::new(ptr::null_mut()),
    cursor: AtomicPtr::new(ptr::null_mut()),
    loads: [0; SHARDS],
    serial: 0,
    exited: [ClassTotals {
        refills: 0,
        drains: 0,
        hits: 0,
        cached: 0,
        internal: 0,
    }; CLASS_COUNT],
});

impl Registry {
    fn follow(&self, link: &AtomicPtr<Shared>) -> Option<&Shared> {
        // SAFETY: linked caches are alive, and stay linked while the registry is borrowed.
        unsafe { link.load(Relaxed).as_ref() }
    }
}

pub(crate) fn lock() -> &'static RawLock {
    REGISTRY.raw()
}

pub(crate) fn lock_count() -> u64 {
    REGISTRY.lock().earlier_uses()
}

/// Lets `build` make a cache on the least used shard, and registers it.
///
/// # Safety
/// The cache stays alive until it is passed to [`remove`].
pub(super) unsafe fn add(
    build: impl FnOnce(usize) -> Option<&'static ThreadCache>,
) -> Option<&'static ThreadCache> {
    let mut registry = REGISTRY.lock();
    let shard = (0..SHARDS).min_by_key(|&shard| registry.loads[shard])?;
    registry.serial = registry.serial.saturating_add(1);
    let cache = build(shard)?;
    let shared = &cache.shared;
    shared.shard.store(shard, Relaxed);
    shared.serial.store(registry.serial, Relaxed);
    shared.next.store(registry.first.load(Relaxed), Relaxed);
    let link = ptr::from_ref(shared).cast_mut();
    if let Some(next) = registry.follow(&registry.first) {
        next.previous.store(link, Relaxed);
    }
    registry.first.store(link, Relaxed);
    registry.loads[shard] += 1;
    Some(cache)
}

/// Unregisters a flushed cache, and tells whether it was the last one of a running thread.
pub(super) fn remove(shared: &Shared) -> bool {
    let mut registry = REGISTRY.lock();
    let previous = registry.follow(&shared.previous);
    let incoming = previous.map_or(&registry.first, |previous| &previous.next);
    incoming.store(shared.next.load(Relaxed), Relaxed);
    if let Some(next) = registry.follow(&shared.next) {
        next.previous.store(shared.previous.load(Relaxed), Relaxed);
    }
    if ptr::eq(registry.cursor.load(Relaxed), shared) {
        registry.cursor.store(shared.next.load(Relaxed), Relaxed);
    }
    shared.add_to(&mut registry.exited);
    registry.loads[shared.shard()] -= 1;
    registry.loads == [0; SHARDS]
}

/// Visits, under the lock, every cache that is registered from start to end. `visit` tells how many
/// blocks it moved, so that others never wait for much more than one cache's worth.
///
/// # Safety
/// No other walk is under way.
pub(super) unsafe fn walk(mut visit: impl FnMut(&Shared) -> usize) {
    /// About what one hold of the lock may cost, and what a bare visit does, in blocks moved.
    const STEP: usize = 8192;
    const VISIT: usize = 32;
    let (mut registry, mut work) = (REGISTRY.lock(), 0);
    registry.cursor.store(registry.first.load(Relaxed), Relaxed);
    while let Some(shared) = registry.follow(&registry.cursor) {
        registry.cursor.store(shared.next.load(Relaxed), Relaxed);
        work += VISIT + visit(shared);
        if work >= STEP {
            (registry, work) = (registry.let_waiters_in(), 0);
        }
    }
}

/// In a forked child only one thread runs. The others' caches stay listed, until they are collected
/// and after.
pub(crate) fn after_fork(survivor: Option<&ThreadCache>) {
    let survivor = survivor.map(ThreadCache::shard);
    // It is held only if the fork was in a signal handler.
    if let Some(mut registry) = REGISTRY.try_lock() {
        registry.loads = core::array::from_fn(|shard| (survivor == Some(shard)).into());
    }
}

/// The counts of all threads' caches.
pub(crate) fn totals() -> [ClassTotals; CLASS_COUNT] {
    let registry = REGISTRY.lock();
    let mut totals = registry.exited;
    let first = registry.follow(&registry.first);
    for shared in core::iter::successors(first, |shared| registry.follow(&shared.next)) {
        shared.add_to(&mut totals);
        totals[ThreadCache::CLASS.index()].internal += 1;
    }
    totals
}
