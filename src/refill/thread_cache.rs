//! One thread's cache: refills and drains its lists in batches, and sizes them.

use super::take_one;
use crate::cache::FreeLists;
use crate::heap::{Block, HEAP, PAGE, Route};
use crate::learn::policy;
use crate::size_class::{CLASS_COUNT, Class, MAX_SMALL};
use core::cell::{Cell, UnsafeCell};
use core::mem::MaybeUninit;
use core::ptr::NonNull;

/// The limits of a thread's lists add up to at most this many bytes, whatever the policy says.
pub(crate) const BUDGET: usize = 8 << 20;

/// Every list may reach this limit, so that a spent budget starves none.
const MIN_LIMIT: usize = 2;
/// The slots of a list are one small block.
const MAX_LIMIT: usize = MAX_SMALL / size_of::<Block>();
/// A list this short uses slots inside the cache.
const STARTER_SLOTS: usize = 16;
/// A list's first limit is worth at most this many bytes.
const STARTER_BYTES: usize = 16 * 1024;
/// After this many drains with no refill, a class counts as only draining.
const DRAIN_STREAK: i16 = 4;
/// What a list that only drains scattered blocks shrinks to: each of them pins a page.
const SCATTERED_LIMIT: usize = 64;

/// What the slow paths remember about one list.
#[derive(Default)]
struct Ledger {
    /// The class of the block that holds the slots, unless they are the starter slots.
    storage: Cell<Option<Class>>,
    /// Refills in a row if positive, drains in a row if negative.
    streak: Cell<i16>,
}

/// Belongs to one thread. Invariant: `committed` is the sum of [`commitment`] over the lists.
#[repr(C)]
pub(super) struct ThreadCache {
    pub(super) lists: FreeLists,
    pub(super) shard: usize,
    committed: Cell<usize>,
    /// The next class to shrink when the budget is spent.
    victim: Cell<usize>,
    ledgers: [Ledger; CLASS_COUNT],
    starter: UnsafeCell<MaybeUninit<[[Block; STARTER_SLOTS]; CLASS_COUNT]>>,
}

/// The part of [`BUDGET`] that lists compete for.
const SHARED_BUDGET: usize = BUDGET - MIN_LIMIT * 8 * MAX_SMALL;

/// What a list with this limit takes of the shared budget.
fn commitment(class: Class, limit: usize) -> usize {
    limit.saturating_sub(MIN_LIMIT) * class.size()
}

/// Whether neighbours in the list tend to lie far apart in memory, from a few samples.
fn is_scattered(class: Class, blocks: &[Block]) -> bool {
    let reach = PAGE.max(4 * class.size());
    let pairs = blocks.windows(2).step_by(blocks.len() / 8 + 1);
    let votes = pairs.map(|pair| pair[0].addr().get().abs_diff(pair[1].addr().get()) > reach);
    votes.map(|far| if far { 1 } else { -1 }).sum::<i32>() > 0
}

impl ThreadCache {
    pub(super) fn new(shard: usize) -> Self {
        Self {
            lists: FreeLists::new(),
            shard,
            committed: Cell::new(0),
            victim: Cell::new(0),
            ledgers: core::array::from_fn(|_| Ledger::default()),
            starter: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    /// Refills an empty list, and takes a block from it.
    pub(super) fn refill(&self, class: Class) -> Option<Block> {
        let (list, ledger) = (self.lists.of(class), &self.ledgers[class.index()]);
        let policy = policy::get(class);
        ledger
            .streak
            .update(|streak| streak.max(0).saturating_add(1));
        self.approach(class, policy.threshold.into());
        let batch = (list.limit() / 2).min(policy.refill.into()).max(1);
        // SAFETY: the heap fills as many slots as it says, and knows nothing of lists.
        unsafe {
            list.fill(batch, |slots| HEAP.take(self.shard, class, slots).0);
            list.pop()
        }
    }

    /// Makes room in a full list, and puts `block` on it.
    ///
    /// # Safety
    /// `block` is a block of `class`, and the caller gives it up.
    pub(super) unsafe fn overflow(&self, class: Class, block: Block) {
        let (list, ledger) = (self.lists.of(class), &self.ledgers[class.index()]);
        let is_first_use = ledger.streak.get() == 0;
        ledger
            .streak
            .update(|streak| streak.min(0).saturating_sub(1));
        // A thread's first block of a class is another thread's, which may still write to the same
        // cache line. So it goes home, rather than be the next one handed out here.
        if !is_first_use {
            self.make_room(class, -ledger.streak.get().max(-DRAIN_STREAK));
        }
        // SAFETY: the caller's promise.
        unsafe {
            if !list.push(block) {
                HEAP.give(class, &mut [block], Route::Spans);
            }
        }
    }

    fn make_room(&self, class: Class, drains: i16) {
        let list = self.lists.of(class);
        // SAFETY: the borrow ends before the list changes.
        if drains >= DRAIN_STREAK && is_scattered(class, unsafe { self.blocks(class) }) {
            self.drain(class, list.len(), Route::Spans);
            if list.limit() > SCATTERED_LIMIT {
                self.set_limit(class, SCATTERED_LIMIT);
                HEAP.flush_transfers(class);
            }
            return;
        }
        self.approach(class, policy::get(class).threshold.into());
        if list.len() == list.limit() {
            let keep = if drains > 2 { 0 } else { list.len() / 2 };
            self.drain(class, list.len() - keep, Route::Transfer);
        }
    }

    /// # Safety
    /// The list does not change while the slice is in use.
    pub(super) unsafe fn blocks(&self, class: Class) -> &[Block] {
        let list = self.lists.of(class);
        // SAFETY: a list's first `len` slots are set.
        unsafe { core::slice::from_raw_parts(list.slots(), list.len()) }
    }

    fn drain(&self, class: Class, count: usize, route: Route) {
        // SAFETY: a list holds free blocks of its class, and the heap knows nothing of lists.
        unsafe {
            (self.lists.of(class)).drain(count, |blocks| _ = HEAP.give(class, blocks, route))
        };
    }

    /// Moves a list's limit toward `threshold`: down at once, but up only as it proves its need.
    #[inline]
    fn approach(&self, class: Class, threshold: usize) {
        let limit = self.lists.of(class).limit();
        if limit == threshold {
            return;
        }
        let wanted = match limit {
            0 => (STARTER_BYTES / class.size()).min(STARTER_SLOTS),
            _ => limit * 2,
        };
        let wanted = wanted.min(threshold).clamp(MIN_LIMIT, MAX_LIMIT);
        let affordable = || {
            let available = SHARED_BUDGET - self.committed.get() + commitment(class, limit);
            MIN_LIMIT + available / class.size()
        };
        if wanted > affordable() {
            self.shrink_another(class);
        }
        self.set_limit(class, wanted.min(affordable()));
    }

    /// Halves the next list in turn that has something to give up.
    fn shrink_another(&self, except: Class) {
        let turns = (1..=CLASS_COUNT).map(|step| (self.victim.get() + step) % CLASS_COUNT);
        let limit = |class: Class| self.lists.of(class).limit();
        let mut victims = turns.filter_map(Class::at);
        if let Some(class) = victims.find(|&class| class != except && limit(class) > MIN_LIMIT) {
            self.victim.set(class.index());
            self.set_limit(class, (limit(class) / 2).max(MIN_LIMIT));
        }
    }

    /// Sets a list's limit, draining what is over it. Short of memory for slots, it stays as it is.
    fn set_limit(&self, class: Class, limit: usize) {
        let (list, ledger) = (self.lists.of(class), &self.ledgers[class.index()]);
        self.drain(class, list.len().saturating_sub(limit), Route::Spans);
        let bytes = limit.next_power_of_two() * size_of::<Block>();
        let storage = Class::of_size(bytes).filter(|_| limit > STARTER_SLOTS);
        let old_slots = list.slots();
        let slots = match storage {
            None => self.starter_slots(class),
            Some(_) if storage == ledger.storage.get() => old_slots,
            Some(storage) => match take_one(self.shard, storage) {
                Some(block) => block.as_ptr().cast(),
                None => return,
            },
        };
        let others = self.committed.get() - commitment(class, list.limit());
        self.committed.set(others + commitment(class, limit));
        // SAFETY: the list was drained to the limit, for which the slots were chosen.
        unsafe { list.reshape(slots, limit) };
        if let Some(old) = ledger
            .storage
            .replace(storage)
            .filter(|_| slots != old_slots)
        {
            // SAFETY: the list has left these slots, which were taken as a block of that class.
            unsafe {
                HEAP.give(
                    old,
                    &mut [NonNull::new_unchecked(old_slots).cast()],
                    Route::Transfer,
                )
            };
        }
    }

    fn starter_slots(&self, class: Class) -> *mut Block {
        let all = self.starter.get().cast::<Block>();
        all.wrapping_add(class.index() * STARTER_SLOTS)
    }

    /// Hands every block back by `route`, and all slots but the starter ones.
    pub(super) fn flush(&self, route: Route) {
        for class in Class::all().filter(|&class| self.lists.of(class).limit() > 0) {
            self.drain(class, usize::MAX, route);
            self.set_limit(class, 0);
        }
    }
}
