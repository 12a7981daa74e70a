//! A depot: the shared free blocks of one class in one shard.

use super::extent::{Extent, List};
use super::span::{Age, Shape};
use super::units::Block;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

/// A refill stops after so many spans, once it has so many blocks: each span takes a cache miss.
const ENOUGH_SPANS: usize = 3;
pub(crate) const ENOUGH_BLOCKS: usize = 24;

/// A stack of blocks that pass between threads without being sorted into their spans.
///
/// Invariant: `slots` has room for `capacity` blocks, and the first `len` are set.
pub(crate) struct Transfer {
    slots: Option<NonNull<Block>>,
    capacity: usize,
    len: usize,
}

// SAFETY: the slots and the blocks in them belong to this value alone.
unsafe impl Send for Transfer {}

impl Transfer {
    /// The capacity for a class. Blocks in here pin their spans, so it is small.
    pub(crate) fn capacity_for(shape: &Shape) -> usize {
        (128 * 1024 / shape.size).clamp(8, 1024)
    }

    pub(crate) fn has_storage(&self) -> bool {
        self.slots.is_some()
    }

    /// # Safety
    /// `slots` has room for `capacity` blocks, and is given up for good.
    pub(crate) unsafe fn set_storage(&mut self, slots: NonNull<Block>, capacity: usize) {
        (self.slots, self.capacity, self.len) = (Some(slots), capacity, 0);
    }

    pub(crate) fn blocks(&self) -> &[Block] {
        let slots = self.slots.unwrap_or(NonNull::dangling());
        // SAFETY: the first `len` slots are set.
        unsafe { core::slice::from_raw_parts(slots.as_ptr(), self.len) }
    }

    /// Takes all of `blocks`, or none.
    pub(crate) fn push(&mut self, blocks: &[Block]) -> bool {
        let Some(slots) = (self.slots).filter(|_| blocks.len() <= self.capacity - self.len) else {
            return false;
        };
        // SAFETY: there is room, and `blocks` cannot borrow from the slots while `self` is lent.
        unsafe { (slots.add(self.len).as_ptr()).copy_from(blocks.as_ptr(), blocks.len()) };
        self.len += blocks.len();
        true
    }

    /// Moves the newest blocks to the start of `out`, and returns them there.
    pub(crate) fn pop<'a>(&mut self, out: &'a mut [MaybeUninit<Block>]) -> &'a mut [Block] {
        let count = out.len().min(self.len);
        let popped = out[..count].write_copy_of_slice(&self.blocks()[self.len - count..]);
        self.len -= count;
        popped
    }
}

/// Refills take from the spans that were drawn on lately, and go on to the others only when those run
/// out. So the spans that a program does not need are left alone, empty out and are swept.
///
/// Invariants: a span is in the list that its age names. It is `Hollow` or `Full` exactly if it has no
/// free block, and an empty one goes back to the page heap.
pub(crate) struct Depot {
    pub(crate) transfer: Transfer,
    lists: [List; Age::Full as usize],
    /// The spans that this depot owns, full ones too, and their free and parked blocks.
    pub(crate) spans: usize,
    pub(crate) free: usize,
    pub(crate) parked: usize,
    /// Whether other shards were told that they may adopt spans from here.
    pub(crate) offered: bool,
}

impl Depot {
    pub(crate) const fn new() -> Self {
        Self {
            transfer: Transfer {
                slots: None,
                capacity: 0,
                len: 0,
            },
            lists: [const { List::new() }; Age::Full as usize],
            spans: 0,
            free: 0,
            parked: 0,
            offered: false,
        }
    }

    /// The spans of an age other than `Full`.
    pub(crate) fn list(&self, age: Age) -> &List {
        &self.lists[age as usize]
    }

    /// The span to take blocks from.
    pub(crate) fn next_span(&self) -> Option<&'static Extent> {
        self.lists[..Age::Hollow as usize]
            .iter()
            .find_map(List::first)
    }

    fn unlink(&mut self, span: &'static Extent) {
        if let Some(list) = self.lists.get_mut(span.blocks.age.get() as usize) {
            list.remove(span);
        }
    }

    /// Lists a span as of `age`, if it has free blocks.
    fn link(&mut self, span: &'static Extent, age: Age) {
        let age = match (span.blocks.free(), span.blocks.parked()) {
            (0, 0) => Age::Full,
            (0, _) => Age::Hollow,
            _ => age,
        };
        span.blocks.age.set(age);
        if let Some(list) = self.lists.get_mut(age as usize) {
            list.push_back(span);
        }
    }

    /// Counts a recent span as idle. The fuller ones go in front, to be filled up first.
    pub(crate) fn retire(&mut self, span: &'static Extent, shape: &Shape) {
        self.unlink(span);
        span.blocks.age.set(Age::Idle);
        let idle = &mut self.lists[Age::Idle as usize];
        match 2 * (span.blocks.free() + span.blocks.parked()) <= shape.blocks {
            true => idle.push_front(span),
            false => idle.push_back(span),
        }
    }

    /// Becomes the owner of a span.
    pub(crate) fn adopt(&mut self, span: &'static Extent, shard: usize, age: Age) {
        span.blocks.set_shard(shard);
        self.link(span, age);
        self.spans += 1;
        self.free += span.blocks.free();
        self.parked += span.blocks.parked();
    }

    pub(crate) fn disown(&mut self, span: &'static Extent) {
        self.unlink(span);
        self.spans -= 1;
        self.free -= span.blocks.free();
        self.parked -= span.blocks.parked();
    }

    /// Fills the start of `out` from the spans, in the order of a stack, and counts the blocks.
    pub(crate) fn take(&mut self, shape: &Shape, out: &mut [MaybeUninit<Block>]) -> usize {
        let wanted = out.len().min(self.free);
        let (mut missing, mut spans) = (wanted, 0);
        while missing > 0 && (spans < ENOUGH_SPANS || wanted - missing < ENOUGH_BLOCKS) {
            let Some(span) = self.next_span() else {
                crate::os::fatal("the heap is corrupt: was a block freed twice?");
            };
            let rest = missing.saturating_sub(span.blocks.free());
            span.blocks
                .take(span.start.get(), shape, &mut out[rest..missing]);
            (missing, spans) = (rest, spans + 1);
            if span.blocks.free() == 0 || span.blocks.age.get() != Age::Recent {
                self.unlink(span);
                self.link(span, Age::Recent);
            }
        }
        if missing > 0 {
            out.copy_within(missing..wanted, 0);
        }
        self.free -= wanted - missing;
        wanted - missing
    }

    /// Returns the leading `blocks` that lie in `span` to it, and counts them.
    #[inline]
    pub(crate) fn put(&mut self, span: &'static Extent, shape: &Shape, blocks: &[Block]) -> usize {
        let count = span.blocks.put(span.start.get(), shape, blocks);
        self.free += count;
        // Joining at the back gives a span time to empty before it is drawn on again.
        let age = match span.blocks.age.get() {
            Age::Recent | Age::Idle => return count,
            Age::Swept | Age::Hollow => Age::Idle,
            Age::Full => Age::Recent,
        };
        self.unlink(span);
        self.link(span, age);
        count
    }
}
