//! One thread's cache: refills and drains its lists in batches.

use super::limits::{Budget, STARTER_SLOTS};
use super::registry::{self, Shared};
use super::upkeep::Clock;
use super::{Kind, count_allocation, count_free, take_one, take_record};
use crate::cache::{self, Busy, FreeList};
use crate::heap::{Block, Corruption, HEAP, PAGE, Route, TO_SPANS, TO_TRANSFER};
use crate::learn::event::Traffic;
use crate::learn::policy::Policy;
use crate::size_class::{CLASS_COUNT, Class};
use core::alloc::Layout;
use core::cell::{Cell, UnsafeCell};
use core::mem::{MaybeUninit, offset_of};
use core::ptr::NonNull;

/// A list counts as only draining once it has drained so many times its limit, with no refill.
const DRAIN_STREAK: usize = 3;
/// Scattered blocks each take a cache miss to sort, so that many at a time keep a free short.
const SCATTERED_BATCH: usize = 20;
/// What a list that only drains such blocks shrinks to.
const SCATTERED_LIMIT: usize = 32;

/// What the slow paths remember about one list.
pub(super) struct Ledger {
    /// Read from the table when the list comes into use, and at each epoch.
    pub(super) policy: Cell<Policy>,
    /// Since the last epoch.
    pub(super) traffic: Cell<Traffic>,
    /// Misses in a row if positive, overflows in a row if negative.
    streak: Cell<i16>,
    /// The longest run of misses with no overflow before it.
    pub(super) opening_streak: Cell<u16>,
    /// Whether it has missed or overflowed since the last timed purge.
    pub(super) stirred: Cell<bool>,
    /// Whether scattered blocks that it drained may still lie in transfer caches.
    may_pin: Cell<bool>,
}

impl Ledger {
    const fn new() -> Self {
        Self {
            policy: Cell::new(Policy::NONE),
            traffic: Cell::new(Traffic::NONE),
            streak: Cell::new(0),
            opening_streak: Cell::new(0),
            stirred: Cell::new(false),
            may_pin: Cell::new(false),
        }
    }
}

/// Belongs to one thread, but for its `shared` part. Whatever uses the lists runs inside
/// [`enter`](Self::enter).
#[repr(C)]
pub(crate) struct ThreadCache {
    pub(super) shared: Shared,
    pub(super) budget: Budget,
    pub(super) clock: Clock,
    ledgers: [Ledger; CLASS_COUNT],
    pub(super) starter: UnsafeCell<MaybeUninit<[[Block; STARTER_SLOTS]; CLASS_COUNT]>>,
}

/// A cache that its thread is working on, in a slow path. Nothing may allocate while this lives.
pub(crate) struct Entered<'a> {
    pub(super) cache: &'a ThreadCache,
    _busy: Busy<'a>,
}

impl Entered<'_> {
    /// Follows a pop that failed, perhaps only because the list was closed.
    #[inline]
    pub(crate) fn allocate(self, class: Class) -> Option<Block> {
        cache::pop(class).or_else(|| self.cache.refill(class))
    }

    /// Follows a push that failed, perhaps only because the list was closed.
    ///
    /// # Safety
    /// `block` is a block of `class`, and the caller gives it up.
    #[inline]
    pub(crate) unsafe fn free(self, class: Class, block: Block) {
        // SAFETY: the list is this thread's, and the caller's promise.
        unsafe {
            if !self.cache.list(class).push(block) {
                self.cache.overflow(class, block);
            }
        }
    }

    /// Hands every block back, and all slots but the starter ones.
    pub(crate) fn flush(mut self, depth: usize) {
        self.with_buffers(|buffers| buffers.flush(&HEAP));
        self.cache.book_lists();
        for class in self.cache.classes() {
            self.cache.drain(class, usize::MAX, depth);
            self.cache.set_limit(class, 0);
        }
    }

    /// Checks the heap, and this cache with it.
    pub(crate) fn verify(self) -> Result<(), Corruption> {
        // SAFETY: the checker neither allocates nor frees.
        HEAP.verify(|class| unsafe { self.cache.blocks(class) })
    }
}

/// Whether neighbours in the list tend to lie far apart in memory, from a few samples.
fn is_scattered(class: Class, blocks: &[Block]) -> bool {
    let reach = PAGE.max(4 * class.size());
    let pairs = blocks.windows(2).step_by(blocks.len() / 8 + 1);
    let votes = pairs.map(|pair| pair[0].addr().get().abs_diff(pair[1].addr().get()) > reach);
    votes.map(|far| if far { 1 } else { -1 }).sum::<i32>() > 0
}

impl ThreadCache {
    /// A cache lives in a block of the heap, not in thread-local storage: that keeps threads cheap
    /// to start, and the cache valid even if the exit hook never runs.
    pub(super) const CLASS: Class = Class::of(Layout::new::<Self>()).unwrap();

    /// Makes a cache for this thread, and has the fast paths use it.
    pub(crate) fn create() -> Option<NonNull<Self>> {
        let mut place = None;
        // SAFETY: the block has the layout of a cache. `destroy` unregisters the cache and
        // uninstalls its lists before it frees it.
        unsafe {
            let cache = registry::add(|shard| {
                place = take_record(shard, Self::CLASS).map(NonNull::cast);
                Self::write_new(place?);
                Some(place?.as_ref())
            })?;
            cache::install(Some(&cache.shared.lists));
        }
        place
    }

    /// Hands a cache back with all that it holds, and tells whether no running thread has one now.
    ///
    /// # Safety
    /// This thread created it, and does not use it again.
    pub(crate) unsafe fn destroy(place: NonNull<Self>) -> bool {
        // SAFETY: the caller's promise. It was taken as a block of this class, and once it is
        // unregistered no other thread refers to it.
        unsafe {
            cache::install(None);
            let entered = place.as_ref().enter();
            entered.cache.end_window();
            entered.flush(TO_TRANSFER);
            let was_last = registry::remove(&place.as_ref().shared);
            HEAP.give(Self::CLASS, &mut [place.cast()], TO_TRANSFER);
            was_last
        }
    }

    #[inline]
    pub(crate) fn enter(&self) -> Entered<'_> {
        // SAFETY: a cache is not `Sync`, so it is this thread's. Slow paths do not nest, as nothing
        // allocates inside one.
        let _busy = unsafe { self.shared.enter() };
        Entered { cache: self, _busy }
    }

    /// Fails if a collector has been here, which must be followed by a whole slow path.
    #[inline]
    pub(crate) fn enter_if_open(&self) -> Option<Entered<'_>> {
        // SAFETY: as in `enter`.
        let _busy = unsafe { self.shared.handover.enter_if_open() }?;
        Some(Entered { cache: self, _busy })
    }

    pub(crate) fn shard(&self) -> usize {
        self.shared.shard()
    }

    /// Sets up an empty cache in place: a thread's stack may be too small to build one.
    ///
    /// # Safety
    /// `place` is writable, and has the layout of a cache.
    unsafe fn write_new(place: NonNull<Self>) {
        struct Blank(ThreadCache);
        // SAFETY: it is only ever copied.
        unsafe impl Sync for Blank {}
        static BLANK: Blank = Blank(ThreadCache {
            shared: Shared::new(),
            budget: Budget::new(),
            clock: Clock::new(),
            ledgers: [const { Ledger::new() }; CLASS_COUNT],
            starter: UnsafeCell::new(MaybeUninit::uninit()),
        });
        let blank = NonNull::from(&BLANK.0).cast::<u8>();
        // SAFETY: the starter slots come last, and need no value.
        unsafe {
            place
                .cast()
                .copy_from_nonoverlapping(blank, offset_of!(Self, starter));
            place.as_ref().clock.start();
        }
    }

    pub(super) fn list(&self, class: Class) -> FreeList<'_> {
        self.shared.lists.of(class)
    }

    pub(super) fn ledger(&self, class: Class) -> &Ledger {
        &self.ledgers[class.index()]
    }

    /// Refills an empty list, and takes a block from it.
    fn refill(&self, class: Class) -> Option<Block> {
        let (list, ledger) = (self.list(class), self.ledger(class));
        let streak = self.extend_streak(class, 1);
        if ledger.opening_streak.get() == streak - 1 && self.shared.drains(class) == 0 {
            ledger.opening_streak.set(streak);
        }
        self.grow(class);
        if list.limit() == 0 {
            // There was no memory for its slots.
            let count = |_: &Block| count_allocation(Some(self), Kind::Small, class.size());
            return take_one(self.shared.shard(), class).inspect(count);
        }
        let batch = (list.limit() / 2).min(ledger.policy.get().refill.into());
        // SAFETY: the list is this thread's. The heap fills as many slots as it says.
        unsafe {
            list.fill(batch, |slots| {
                let (count, route) = HEAP.take(self.shared.shard(), class, slots);
                self.shared.count_refill(class);
                self.record(class, count, route);
                self.book_refill(class, count);
                count
            });
            list.pop()
        }
    }

    /// Makes room in a full list, and puts `block` on it.
    ///
    /// # Safety
    /// `block` is a block of `class`, and the caller gives it up.
    unsafe fn overflow(&self, class: Class, block: Block) {
        let is_first_use = self.ledger(class).streak.get() == 0;
        let streak = self.extend_streak(class, -1);
        // A thread's first block of a class is another thread's, which may still write to the same
        // cache line. So it goes home, rather than be the next one handed out here.
        if !is_first_use {
            self.make_room(class, streak);
        }
        // SAFETY: the list is this thread's, and the caller gives up the block.
        unsafe {
            if !self.list(class).push(block) {
                count_free(Some(self), Kind::Small, class.size());
                HEAP.give(class, &mut [block], TO_SPANS);
            }
        }
    }

    /// Notes a miss (1) or an overflow (-1), and returns how many of those there were in a row.
    fn extend_streak(&self, class: Class, direction: i16) -> u16 {
        let ledger = self.ledger(class);
        let reverses = ledger.streak.get().signum() == -direction;
        let streak = if reverses { 0 } else { ledger.streak.get() }.saturating_add(direction);
        ledger.streak.set(streak);
        ledger.stirred.set(true);
        ledger.traffic.update(|traffic| Traffic {
            reversals: traffic.reversals.wrapping_add(reverses.into()),
            ..traffic
        });
        streak.unsigned_abs()
    }

    fn record(&self, class: Class, blocks: usize, route: Route) {
        let sorted = if route == Route::Spans { blocks } else { 0 };
        // These wrap only when no learner ends the window.
        self.ledger(class).traffic.update(|traffic| Traffic {
            batches: traffic.batches.wrapping_add(1),
            blocks: traffic.blocks.wrapping_add(blocks as u32),
            sorted: traffic.sorted.wrapping_add(sorted as u32),
            ..traffic
        });
        self.clock.count_batch(class, blocks);
    }

    fn make_room(&self, class: Class, streak: u16) {
        let list = self.list(class);
        // SAFETY: the borrow ends before the list changes.
        let is_scattered = is_scattered(class, unsafe { self.blocks(class) });
        let drained = usize::from(streak) * SCATTERED_BATCH;
        if is_scattered && drained > DRAIN_STREAK * list.limit().max(SCATTERED_LIMIT) {
            return self.unpin(class);
        }
        self.grow(class);
        if list.len() == list.limit() {
            let keep = if streak > 2 { 0 } else { list.len() / 2 };
            let depth = self.ledger(class).policy.get().threshold.into();
            match is_scattered && list.len() - keep > SCATTERED_BATCH {
                true => self.shed(class, SCATTERED_BATCH, depth),
                false => self.drain(class, list.len() - keep, depth),
            }
        }
    }

    /// Drains a list and shortens it, step by step: each scattered block that it holds pins a span.
    fn unpin(&self, class: Class) {
        let limit = self.list(class).limit();
        self.shed(class, SCATTERED_LIMIT, TO_SPANS);
        if limit <= SCATTERED_LIMIT {
            if self.ledger(class).may_pin.get() {
                let is_left = HEAP.drain_transfers(class, SCATTERED_BATCH);
                self.ledger(class).may_pin.set(is_left);
            }
        } else {
            self.set_limit(class, (limit - SCATTERED_LIMIT / 2).max(SCATTERED_LIMIT));
            self.ledger(class).may_pin.set(true);
            self.ledger(class).traffic.update(|traffic| Traffic {
                overridden: true,
                ..traffic
            });
        }
    }

    /// # Safety
    /// The list does not change while the slice is in use.
    unsafe fn blocks(&self, class: Class) -> &[Block] {
        let list = self.list(class);
        // SAFETY: a list's first `len` slots are set.
        unsafe { core::slice::from_raw_parts(list.slots(), list.len()) }
    }

    /// Hands up to `count` of the oldest blocks to the heap, with a `depth` for the transfer cache.
    pub(super) fn drain(&self, class: Class, count: usize, depth: usize) {
        let len = self.list(class).len();
        if count.min(len) == 0 {
            return;
        }
        self.book(class, len, len.saturating_sub(count));
        self.shared.count_drain(class);
        // SAFETY: the list is this thread's, and holds free blocks of its class.
        unsafe {
            self.list(class).drain(count, |blocks| {
                self.record(class, blocks.len(), HEAP.give(class, blocks, depth));
            });
        }
    }

    /// Like [`drain`](Self::drain), but takes the newest blocks, so that the rest need not move.
    fn shed(&self, class: Class, count: usize, depth: usize) {
        let len = self.list(class).len();
        self.book(class, len, len.saturating_sub(count));
        self.shared.count_drain(class);
        // SAFETY: the list is this thread's, and holds free blocks of its class.
        unsafe {
            self.list(class).shed(count, |blocks| {
                self.record(class, blocks.len(), HEAP.give(class, blocks, depth));
            });
        }
    }

    /// The classes whose lists are in use.
    pub(super) fn classes(&self) -> impl Iterator<Item = Class> {
        Class::all().filter(|&class| self.list(class).limit() > 0)
    }
}
