//! Thread-local free lists: pop and push, and how another thread may empty them.

mod handover;

pub(crate) use handover::{Busy, Handover};

use crate::os::prefetch::prefetch;
use crate::size_class::{CLASS_COUNT, Class, MAX_SMALL};
#[cfg(feature = "hit-counters")]
use crate::sync::AtomicU64;
use crate::sync::light_fence;
use crate::sync::statics::{AtomicPtr, AtomicU32};
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::Ordering::{Relaxed, Release};

pub(crate) type Block = NonNull<u8>;

/// The slots below a list's bottom. They let a pop look ahead without asking whether it is the last.
pub(crate) const SPARE_SLOTS: usize = 1;

/// The longest list: its slots are one small block.
pub(crate) const MAX_LIMIT: usize = MAX_SMALL / size_of::<Block>() - SPARE_SLOTS;

/// A bounded stack of free blocks for each class. They are arrays, so that no operation touches a
/// block, and their pointers are in three tables, so that the class is the only index needed.
///
/// Invariant: for each open list, `bottom <= top <= limit` point into one array of slots, which is
/// set from its start, [`SPARE_SLOTS`] below `bottom`, up to `top`. A [`Handover`] may close lists.
#[repr(C)]
pub(crate) struct FreeLists {
    /// Atomic so that other threads may count and collect the blocks. They are plain loads and stores.
    top: [AtomicPtr<Block>; CLASS_COUNT],
    bottom: [AtomicPtr<Block>; CLASS_COUNT],
    limit: [AtomicPtr<Block>; CLASS_COUNT],
    /// How many of the lowest blocks of a closed list were collected.
    taken: [AtomicU32; CLASS_COUNT],
    #[cfg(feature = "hit-counters")]
    hits: [AtomicU64; CLASS_COUNT],
}

impl FreeLists {
    /// Lists with no slots, so that every operation takes the slow path.
    pub(crate) const fn new() -> Self {
        const NOWHERE: usize = size_of::<Block>();
        Self::bounded::<NOWHERE, NOWHERE>()
    }

    const fn bounded<const BOTTOM: usize, const LIMIT: usize>() -> Self {
        const fn all_at<const ADDRESS: usize>() -> [AtomicPtr<Block>; CLASS_COUNT] {
            [const { AtomicPtr::new(ptr::without_provenance_mut(ADDRESS)) }; CLASS_COUNT]
        }
        Self {
            top: all_at::<LIMIT>(),
            bottom: all_at::<BOTTOM>(),
            limit: all_at::<LIMIT>(),
            taken: [const { AtomicU32::new(0) }; CLASS_COUNT],
            #[cfg(feature = "hit-counters")]
            hits: [const { AtomicU64::new(0) }; CLASS_COUNT],
        }
    }

    /// How many allocations found a block on the list.
    #[cfg(feature = "hit-counters")]
    pub(crate) fn hits(&self, class: Class) -> u64 {
        self.hits[class.index()].load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn of(&self, class: Class) -> FreeList<'_> {
        FreeList {
            top: &self.top[class.index()],
            bottom: &self.bottom[class.index()],
            limit: &self.limit[class.index()],
            taken: &self.taken[class.index()],
        }
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (Class, FreeList<'_>)> {
        Class::all().map(|class| (class, self.of(class)))
    }
}

/// The stack of one class. Its owner may pop and push at any time, and do the rest while [`Busy`].
#[derive(Clone, Copy)]
pub(crate) struct FreeList<'a> {
    top: &'a AtomicPtr<Block>,
    bottom: &'a AtomicPtr<Block>,
    limit: &'a AtomicPtr<Block>,
    taken: &'a AtomicU32,
}

impl FreeList<'_> {
    /// # Safety
    /// The list is this thread's, or one of [`NO_LISTS`].
    #[inline(always)]
    pub(crate) unsafe fn pop(self) -> Option<Block> {
        // Claiming the block before the check is what lets a collector do without atomic operations
        // here: see `handover`.
        let top = self.top.load(Relaxed).wrapping_sub(1);
        self.top.store(top, Release);
        light_fence();
        if top < self.bottom.load(Relaxed) {
            core::hint::cold_path();
            self.top.store(top.wrapping_add(1), Release);
            return None;
        }
        // SAFETY: this slot and the one below are set, though that may be the spare one.
        unsafe {
            // Nothing here touches a block, so the program's first write would often miss.
            prefetch(top.sub(1).read().as_ptr());
            Some(top.read())
        }
    }

    /// Returns false, and does nothing, if the list is full.
    ///
    /// # Safety
    /// As for [`pop`](Self::pop). `block` is a block of this class, and the caller gives it up.
    #[inline(always)]
    pub(crate) unsafe fn push(self, block: Block) -> bool {
        let top = self.top.load(Relaxed);
        if top >= self.limit.load(Relaxed) {
            return false;
        }
        // SAFETY: there is a slot at the top.
        unsafe {
            top.write(block);
            self.top.store(top.add(1), Release);
        }
        true
    }

    fn height(self, mark: &AtomicPtr<Block>) -> usize {
        mark.load(Relaxed).addr().wrapping_sub(self.slots().addr()) / size_of::<Block>()
    }

    pub(crate) fn len(self) -> usize {
        self.height(self.top)
    }

    pub(crate) fn limit(self) -> usize {
        self.height(self.limit)
    }

    /// The length and the limit as another thread sees them, open or closed: zero if it catches the
    /// list moving.
    pub(crate) fn observe(self) -> (usize, usize) {
        let [top, bottom, limit] = [self.top, self.bottom, self.limit]
            .map(|mark| mark.load(Relaxed).addr() / size_of::<Block>());
        let gone = bottom.min(limit) + self.taken.load(Relaxed) as usize;
        let (len, limit) = (top.saturating_sub(gone), bottom.abs_diff(limit));
        let is_sane = len <= limit && limit <= MAX_LIMIT;
        if is_sane { (len, limit) } else { (0, 0) }
    }

    pub(crate) fn slots(self) -> *mut Block {
        self.bottom.load(Relaxed)
    }

    /// Lets `fill` write up to `count` blocks into an empty list, and say how many it wrote.
    ///
    /// # Safety
    /// The list is this thread's. `fill` sets as many leading slots as it says, to free blocks of
    /// this class, and does not use the list.
    pub(crate) unsafe fn fill(
        self,
        count: usize,
        fill: impl FnOnce(&mut [MaybeUninit<Block>]) -> usize,
    ) {
        // SAFETY: there are slots up to the limit, and nothing else uses them meanwhile.
        unsafe {
            let slots = slice::from_raw_parts_mut(self.slots().cast(), count.min(self.limit()));
            self.top.store(self.slots().add(fill(slots)), Relaxed);
        }
    }

    /// Hands the oldest `count` blocks to `take`, and keeps the newer ones, which are warmer.
    ///
    /// # Safety
    /// The list is this thread's, and `take` does not use it.
    pub(crate) unsafe fn drain(self, count: usize, take: impl FnOnce(&mut [Block])) {
        let (len, count) = (self.len(), count.min(self.len()));
        // SAFETY: the first `len` slots are set, and nothing else uses them meanwhile.
        let blocks = unsafe { slice::from_raw_parts_mut(self.slots(), len) };
        (self.top).store(self.slots().wrapping_add(len - count), Relaxed);
        take(&mut blocks[..count]);
        blocks.copy_within(count.., 0);
    }

    /// Hands the newest `count` blocks to `take`.
    ///
    /// # Safety
    /// As for [`drain`](Self::drain).
    pub(crate) unsafe fn shed(self, count: usize, take: impl FnOnce(&mut [Block])) {
        let count = count.min(self.len());
        let top = self.top.load(Relaxed).wrapping_sub(count);
        self.top.store(top, Relaxed);
        // SAFETY: these slots are set, and nothing else uses them meanwhile.
        take(unsafe { slice::from_raw_parts_mut(top, count) });
    }

    /// The start of the list's array, if it has ever been given one.
    pub(crate) fn array(self) -> *mut Block {
        self.slots().wrapping_sub(SPARE_SLOTS)
    }

    /// Sets the limit, and moves the list to `array` if it is elsewhere.
    ///
    /// # Safety
    /// The list is this thread's, and holds at most `limit` blocks. `array` has room for that many
    /// and the spare slots, and belongs to the list until the next call.
    pub(crate) unsafe fn reshape(self, array: NonNull<Block>, limit: usize) {
        let len = self.len();
        // SAFETY: the old slots are set up to the length, and the new ones have room.
        unsafe {
            let slots = array.add(SPARE_SLOTS).as_ptr();
            if slots != self.slots() {
                // Any address that is mapped and in the cache will do.
                array.write(NonNull::from(self.top).cast());
                slots.copy_from(self.slots(), len);
            }
            self.bottom.store(slots, Relaxed);
            self.top.store(slots.add(len), Relaxed);
            self.limit.store(slots.add(limit), Relaxed);
        }
    }
}

/// What a thread without a cache uses, so that the fast paths need not ask whether it has one.
/// Such threads' pops race on its tops, so the bounds refuse whatever value a top has.
static NO_LISTS: FreeLists = FreeLists::bounded::<{ usize::MAX }, 0>();

#[cfg(initial_exec)]
crate::os::static_thread_local!(LISTS: FreeLists = NO_LISTS);
#[cfg(not(initial_exec))]
thread_local! {
    static LISTS: core::cell::Cell<&'static FreeLists> = const { core::cell::Cell::new(&NO_LISTS) };
}

#[inline(always)]
fn current() -> &'static FreeLists {
    // Unlike `get` and `with`, this is inlined early enough to leave no call to the accessor in a
    // program of several codegen units. It cannot fail, as the value has no destructor.
    LISTS.try_with(|lists| lists.get()).unwrap_or(&NO_LISTS)
}

/// Takes a block from this thread's list.
#[inline(always)]
pub(crate) fn pop(class: Class) -> Option<Block> {
    let lists = current();
    // SAFETY: installed lists are this thread's.
    let block = unsafe { lists.of(class).pop() }?;
    #[cfg(feature = "hit-counters")]
    lists.hits[class.index()].store(lists.hits(class) + 1, Relaxed);
    Some(block)
}

/// Puts a block on this thread's list; false if it is full.
///
/// # Safety
/// `block` is a block of `class`, and the caller gives it up.
#[inline(always)]
pub(crate) unsafe fn push(class: Class, block: Block) -> bool {
    // SAFETY: as in `pop`, and the caller's promise.
    unsafe { current().of(class).push(block) }
}

/// Makes this thread use `lists`, or none.
///
/// # Safety
/// The lists are this thread's, and stay alive until the next call.
pub(crate) unsafe fn install(lists: Option<&'static FreeLists>) {
    LISTS.set(lists.unwrap_or(&NO_LISTS));
}
