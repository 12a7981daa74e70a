//! Thread-local free lists: pop and push, and nothing else.

use crate::size_class::{CLASS_COUNT, Class};
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

type Block = NonNull<u8>;

/// A bounded stack of free blocks. It is an array, so that no operation touches a block.
///
/// Invariant: `len <= limit`, `slots` has room for `limit` blocks, and the first `len` are set.
#[repr(C)]
pub(crate) struct FreeList {
    slots: Cell<NonNull<Block>>,
    /// Atomic only so that other threads may read it; the accesses are plain loads and stores.
    len: AtomicU32,
    limit: Cell<u32>,
}

impl FreeList {
    const fn new() -> Self {
        Self {
            slots: Cell::new(NonNull::dangling()),
            len: AtomicU32::new(0),
            limit: Cell::new(0),
        }
    }

    #[inline(always)]
    pub(crate) fn pop(&self) -> Option<Block> {
        let top = self.len.load(Relaxed).checked_sub(1)?;
        self.len.store(top, Relaxed);
        // SAFETY: slots below the old length are set.
        Some(unsafe { self.slots.get().add(top as usize).read() })
    }

    /// Returns false, and does nothing, if the list is full.
    #[inline(always)]
    pub(crate) fn push(&self, block: Block) -> bool {
        let len = self.len.load(Relaxed);
        if len == self.limit.get() {
            return false;
        }
        // SAFETY: there is room for `limit` blocks.
        unsafe { self.slots.get().add(len as usize).write(block) };
        self.len.store(len + 1, Relaxed);
        true
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Relaxed) as usize
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit.get() as usize
    }

    pub(crate) fn slots(&self) -> NonNull<Block> {
        self.slots.get()
    }

    /// Lets `fill` write up to `count` blocks into an empty list, and say how many it wrote.
    ///
    /// # Safety
    /// `fill` sets as many leading slots as it says, and does not use this list.
    pub(crate) unsafe fn fill(
        &self,
        count: usize,
        fill: impl FnOnce(&mut [MaybeUninit<Block>]) -> usize,
    ) {
        let slots = self.slots.get().cast();
        // SAFETY: there is room for `limit` blocks, and nothing else uses the slots meanwhile.
        let slots =
            unsafe { NonNull::slice_from_raw_parts(slots, count.min(self.limit())).as_mut() };
        self.len.store(fill(slots) as u32, Relaxed);
    }

    /// Hands the oldest `count` blocks to `take`, and keeps the newer ones, which are warmer.
    ///
    /// # Safety
    /// `take` does not use this list.
    pub(crate) unsafe fn drain(&self, count: usize, take: impl FnOnce(&mut [Block])) {
        let (len, count) = (self.len(), count.min(self.len()));
        // SAFETY: the first `len` slots are set, and nothing else uses them meanwhile.
        let blocks = unsafe { NonNull::slice_from_raw_parts(self.slots.get(), len).as_mut() };
        self.len.store((len - count) as u32, Relaxed);
        take(&mut blocks[..count]);
        blocks.copy_within(count.., 0);
    }

    /// Sets the limit, and moves the list to `slots` if it is elsewhere.
    ///
    /// # Safety
    /// The list holds at most `limit` blocks. `slots` has room for that many, and belongs to the
    /// list until the next call.
    pub(crate) unsafe fn reshape(&self, slots: NonNull<Block>, limit: usize) {
        let old = self.slots.replace(slots);
        if old != slots {
            // SAFETY: the old slots are set up to the length, and the new ones have room.
            unsafe { slots.copy_from(old, self.len()) };
        }
        self.limit.set(limit as u32);
    }
}

/// A list for each class.
pub(crate) struct FreeLists([FreeList; CLASS_COUNT]);

impl FreeLists {
    /// Lists that are both empty and full, so that every operation takes the slow path.
    pub(crate) const fn new() -> Self {
        Self([const { FreeList::new() }; CLASS_COUNT])
    }

    #[inline(always)]
    pub(crate) fn of(&self, class: Class) -> &FreeList {
        &self.0[class.index()]
    }
}

/// What a thread without a cache uses, so that the fast paths need not ask whether it has one.
struct NoLists(FreeLists);

// SAFETY: with a limit of zero, `pop` and `push` write nothing, and nothing else reaches them.
unsafe impl Sync for NoLists {}

static NO_LISTS: NoLists = NoLists(FreeLists::new());

thread_local! {
    static LISTS: Cell<&'static FreeLists> = const { Cell::new(&NO_LISTS.0) };
}

/// Takes a block from this thread's list.
#[inline(always)]
pub(crate) fn pop(class: Class) -> Option<Block> {
    LISTS.get().of(class).pop()
}

/// Puts a block on this thread's list; false if it is full.
#[inline(always)]
pub(crate) fn push(class: Class, block: Block) -> bool {
    LISTS.get().of(class).push(block)
}

/// Makes this thread use `lists`, or none.
pub(crate) fn install(lists: Option<&'static FreeLists>) {
    LISTS.set(lists.unwrap_or(&NO_LISTS.0));
}
