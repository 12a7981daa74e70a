//! A depot: the shared free blocks of one class in one shard.

use super::Block;
use super::extent::{Extent, List};
use super::span::{Age, Shape};
use core::mem::MaybeUninit;
use core::ptr::NonNull;

/// A stack of blocks that pass between threads without being sorted into their spans.
///
/// Invariant: `slots` has room for `capacity` blocks, and the first `len` are set.
pub(super) struct Transfer {
    slots: Option<NonNull<Block>>,
    capacity: usize,
    len: usize,
}

// SAFETY: the slots and the blocks in them belong to this value alone.
unsafe impl Send for Transfer {}

impl Transfer {
    /// The capacity for a class. Blocks in here pin their spans, so it is small.
    pub(super) fn capacity_for(shape: &Shape) -> usize {
        (128 * 1024 / shape.size).clamp(8, 1024)
    }

    pub(super) fn has_storage(&self) -> bool {
        self.slots.is_some()
    }

    /// # Safety
    /// `slots` has room for `capacity` blocks, and is given up for good.
    pub(super) unsafe fn set_storage(&mut self, slots: NonNull<Block>, capacity: usize) {
        (self.slots, self.capacity, self.len) = (Some(slots), capacity, 0);
    }

    pub(super) fn blocks(&self) -> &[Block] {
        let slots = self.slots.unwrap_or(NonNull::dangling());
        // SAFETY: the first `len` slots are set.
        unsafe { core::slice::from_raw_parts(slots.as_ptr(), self.len) }
    }

    /// Takes all of `blocks`, or none.
    pub(super) fn push(&mut self, blocks: &[Block]) -> bool {
        let Some(slots) = (self.slots).filter(|_| blocks.len() <= self.capacity - self.len) else {
            return false;
        };
        // SAFETY: there is room, and `blocks` cannot borrow from the slots while `self` is lent.
        unsafe { (slots.add(self.len).as_ptr()).copy_from(blocks.as_ptr(), blocks.len()) };
        self.len += blocks.len();
        true
    }

    /// Moves the newest blocks to the start of `out`, and returns them there.
    pub(super) fn pop<'a>(&mut self, out: &'a mut [MaybeUninit<Block>]) -> &'a mut [Block] {
        let count = out.len().min(self.len);
        let popped = out[..count].write_copy_of_slice(&self.blocks()[self.len - count..]);
        self.len -= count;
        popped
    }
}

/// Invariants: a span with both free and used blocks is in `swept` if its age says so, and else in
/// `active`. A full span is in neither, and an empty one goes back to the page heap.
pub(super) struct Depot {
    pub(super) transfer: Transfer,
    pub(super) active: List,
    pub(super) swept: List,
    /// The spans that this depot owns, full ones too, and their free blocks and discarded pages.
    pub(super) spans: usize,
    pub(super) free: usize,
    pub(super) hollow: usize,
    /// Whether other shards were told that they may adopt spans from here.
    pub(super) offered: bool,
    pub(super) had_span: bool,
}

impl Depot {
    pub(super) const fn new() -> Self {
        Self {
            transfer: Transfer {
                slots: None,
                capacity: 0,
                len: 0,
            },
            active: List::new(),
            swept: List::new(),
            spans: 0,
            free: 0,
            hollow: 0,
            offered: false,
            had_span: false,
        }
    }

    /// The span to take blocks from: one with resident pages first.
    pub(super) fn next_span(&self) -> Option<&'static Extent> {
        self.active.first().or(self.swept.first())
    }

    pub(super) fn list_of(&mut self, span: &Extent) -> &mut List {
        if span.blocks.age.get() == Age::Swept {
            &mut self.swept
        } else {
            &mut self.active
        }
    }

    /// Becomes the owner of a span that has free blocks.
    pub(super) fn adopt(&mut self, span: &'static Extent, shard: usize) {
        span.blocks.set_shard(shard);
        self.list_of(span).push_back(span);
        self.spans += 1;
        self.free += span.blocks.free();
        self.hollow += span.blocks.hollow_pages();
    }

    /// Gives up a span that has free blocks.
    pub(super) fn disown(&mut self, span: &'static Extent) {
        self.list_of(span).remove(span);
        self.spans -= 1;
        self.free -= span.blocks.free();
        self.hollow -= span.blocks.hollow_pages();
    }

    /// Fills the start of `out` from the spans, in the order of a stack, and counts the blocks.
    pub(super) fn take(&mut self, shape: &Shape, out: &mut [MaybeUninit<Block>]) -> usize {
        let count = out.len().min(self.free);
        let mut missing = count;
        while missing > 0 {
            let Some(span) = self.next_span() else {
                crate::os::fatal("the heap is corrupt: was a block freed twice?");
            };
            let rest = missing.saturating_sub(span.blocks.free());
            self.hollow -= span.blocks.hollow_pages();
            span.take_blocks(shape, &mut out[rest..missing]);
            self.hollow += span.blocks.hollow_pages();
            missing = rest;
            if span.blocks.free() == 0 {
                self.list_of(span).remove(span);
                span.blocks.age.set(Age::Recent);
            } else if span.blocks.age.get() == Age::Idle {
                span.blocks.age.set(Age::Recent);
            }
        }
        self.free -= count;
        count
    }

    /// Like [`take`](Self::take), but from one span, and only blocks that lie on no discarded page.
    #[cold]
    pub(super) fn take_resident(&mut self, shape: &Shape, out: &mut [MaybeUninit<Block>]) -> usize {
        for list in [&mut self.active, &mut self.swept] {
            // Each span goes to the back, so that the next search starts with a new one.
            for _ in 0..list.len() {
                let Some(span) = list.pop_front() else { break };
                let count = span.take_resident_blocks(shape, out);
                match span.blocks.free() {
                    0 => span.blocks.age.set(Age::Recent),
                    _ => list.push_back(span),
                }
                if count > 0 {
                    self.free -= count;
                    return count;
                }
            }
        }
        0
    }

    /// Returns the leading `blocks` that lie in `span` to it, and counts them.
    #[inline]
    pub(super) fn put(&mut self, span: &'static Extent, shape: &Shape, blocks: &[Block]) -> usize {
        // Joining at the back gives a span time to empty before it is drawn on again.
        if span.blocks.free() == 0 {
            self.active.push_back(span);
        } else if span.blocks.age.replace(Age::Recent) == Age::Swept {
            self.swept.remove(span);
            self.active.push_back(span);
        }
        let count = span.put_blocks(shape, blocks);
        self.free += count;
        count
    }
}
