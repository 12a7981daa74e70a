//! When the heap is on huge pages.
//!
//! They suit a heap that is big and dense. In a sparse one the kernel fills what the program never
//! touched, or what a purge has just discarded.

use super::extent::Extent;
use super::pages::Pages;
use super::{HUGE_PAGE, PAGE};
use crate::os::Memory;
use core::ptr::NonNull;

const HUGE: usize = HUGE_PAGE / PAGE;

/// A heap that has touched fewer pages than this stays on small pages.
const BIG_HEAP: usize = (1 << 20) / PAGE;

/// A block this long is trusted to be used: at worst half of it would be filled for nothing.
const TRUSTED_BLOCK: usize = 2 * HUGE;

/// How many pages of shorter blocks are risked before there is proof that they get used.
const CREDIT: usize = 8 * HUGE;

/// Counts are in pages.
pub(super) struct HugePolicy {
    pub(super) forbidden: bool,
    /// The first span of each depot. Most of these hold only a few blocks.
    pub(super) first_spans: usize,
    /// Fresh large blocks that the program may or may not touch, and those that count as touched.
    unproven: usize,
    proven: usize,
    /// A block on small pages, whose residency shows how such blocks are used.
    witness: Option<Witness>,
}

#[derive(Clone, Copy)]
struct Witness {
    start: NonNull<u8>,
    len: usize,
    /// It makes way for a newer block once this many pages are unproven.
    term: usize,
}

// SAFETY: the pointer only names memory to the kernel.
unsafe impl Send for Witness {}

impl HugePolicy {
    pub(super) const fn new() -> Self {
        Self {
            forbidden: false,
            first_spans: 0,
            unproven: 0,
            proven: 0,
            witness: None,
        }
    }
}

impl<M: Memory> Pages<'_, M> {
    fn credit(&self) -> usize {
        CREDIT + (self.state.in_spans + self.state.huge.proven) / 4
    }

    /// Weighs a new large block that has clean pages.
    pub(super) fn note_fresh_block(&mut self, block: &Extent) {
        let pages = block.pages.get();
        if pages >= TRUSTED_BLOCK {
            self.state.huge.proven += pages;
            return;
        }
        self.hear_witness();
        let credit = self.credit();
        let huge = &mut self.state.huge;
        // Only past the last huge page does being resident show that the program touched it.
        if huge.unproven > credit + HUGE && huge.witness.is_none_or(|old| old.term <= huge.unproven)
        {
            huge.witness = Some(Witness {
                start: block.start.get(),
                len: pages * PAGE,
                term: huge.unproven + HUGE,
            });
        }
        huge.unproven += pages - block.dirty.get();
    }

    /// Takes the unproven blocks as touched if the witness mostly is.
    pub(super) fn hear_witness(&mut self) {
        let huge = &mut self.state.huge;
        if (huge.witness)
            .take_if(|block| self.os.is_mostly_resident(block.start, block.len))
            .is_some()
        {
            huge.proven += core::mem::take(&mut huge.unproven);
        }
    }

    /// Follows a change in the heap's size or gaps. The thresholds for those differ each way, so
    /// that the choice is steady.
    pub(super) fn review_huge_pages(&mut self) {
        let large = self.state.in_use - self.state.in_spans;
        let huge = &mut self.state.huge;
        (huge.unproven, huge.proven) = (huge.unproven.min(large), huge.proven.min(large));
        let is_used = self.state.huge.unproven <= self.credit();
        let state = &mut *self.state;
        let (touched, gaps) = (
            state.touched(),
            state.hollow + state.warm.gaps + state.cold.gaps,
        );
        let leeway = if state.regions.huge { 2 } else { 1 };
        let is_dense = gaps <= leeway * (touched / 32 + 3 * HUGE / 2);
        let is_big = touched * leeway >= BIG_HEAP.max(state.huge.first_spans / 4);
        let wanted = is_big && is_dense && is_used && !state.huge.forbidden;
        if wanted != state.regions.huge {
            state.huge.witness = None;
            state.regions.set_huge(self.os, wanted);
        }
    }
}
