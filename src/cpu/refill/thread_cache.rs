//! One thread's cache: what it is made of, and how it is made, entered and handed back.

use super::budget::{Budget, STARTER_SLOTS};
use super::clock::Clock;
use super::registry::{self, Shared};
use super::take_record;
use crate::cpu::cache;
use crate::cpu::cache::{Busy, FreeList};
use crate::cpu::heap::{Block, Corruption, HEAP, TO_TRANSFER};
use crate::learn::event::Traffic;
use crate::learn::policy::Policy;
use crate::size_class::{CLASS_COUNT, Class};
use core::alloc::Layout;
use core::cell::{Cell, UnsafeCell};
use core::mem::{MaybeUninit, offset_of};
use core::ptr::NonNull;

/// What the slow paths remember about one list.
pub(super) struct Ledger {
    /// Read from the table when the list comes into use, and at each epoch.
    pub(super) policy: Cell<Policy>,
    /// Since the last epoch.
    pub(super) traffic: Cell<Traffic>,
    /// Misses in a row if positive, overflows in a row if negative.
    pub(super) streak: Cell<i16>,
    /// The longest run of misses with no overflow before it.
    pub(super) opening_streak: Cell<u16>,
    /// Whether it has missed or overflowed since the last timed purge.
    pub(super) stirred: Cell<bool>,
    /// Whether scattered blocks that it drained may still lie in transfer caches.
    pub(super) may_pin: Cell<bool>,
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
            let shared = registry::add(|shard| {
                place = take_record(shard, Self::CLASS).map(NonNull::cast);
                Self::write_new(place?);
                Some(&place?.as_ref().shared)
            })?;
            cache::install(Some(&shared.lists));
        }
        place
    }

    /// Hands a cache back with all that it holds.
    ///
    /// # Safety
    /// This thread created it, and does not use it again.
    pub(crate) unsafe fn destroy(place: NonNull<Self>) {
        // SAFETY: the caller's promise. It was taken as a block of this class, and once it is
        // unregistered no other thread refers to it.
        unsafe {
            cache::install(None);
            let entered = place.as_ref().enter();
            entered.cache.end_window();
            entered.flush(TO_TRANSFER);
            registry::remove(&place.as_ref().shared);
            HEAP.give(Self::CLASS, &mut [place.cast()], TO_TRANSFER);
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

    /// The counts of all threads, past and present.
    pub(crate) fn totals() -> registry::Totals {
        registry::add_up(Self::CLASS)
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
}
