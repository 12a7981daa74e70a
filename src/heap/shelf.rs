//! Freed large blocks, kept whole and sorted by length. Threads and shards each have such a shelf.

use super::extent::{Extent, Stack};
use super::{PAGE, VAST};
use crate::os::fatal;
use crate::size_class::MAX_SMALL;
use core::ops::Range;

/// The lengths that a shelf holds, in pages.
pub(super) const SHELVED: Range<usize> = MAX_SMALL / PAGE + 1..VAST;

pub(super) const BINS_PER_DOUBLING: u32 = 8;

/// For lengths from one below [`SHELVED`] on.
#[inline]
const fn bin(pages: usize) -> usize {
    let shift = (pages | BINS_PER_DOUBLING as usize).ilog2() - BINS_PER_DOUBLING.ilog2();
    (pages >> shift) + (shift * BINS_PER_DOUBLING) as usize - BINS_PER_DOUBLING as usize
}

const BINS: usize = bin(SHELVED.end);

/// Invariants: its extents have `stashed` set, and `pages` adds up their lengths. `occupied` has a
/// bit for each bin that holds any.
pub(super) struct Shelf {
    occupied: u128,
    pub(super) pages: usize,
    /// The bin that last lost a block to make room.
    victim: u32,
    bins: [Stack; BINS],
}

impl Shelf {
    pub(super) const fn new() -> Self {
        Self {
            occupied: 0,
            pages: 0,
            victim: 0,
            bins: [const { Stack::new() }; BINS],
        }
    }

    /// The block's length is among [`SHELVED`].
    #[inline]
    pub(super) fn put(&mut self, block: &'static Extent) {
        if block.is_stashed() {
            fatal("a large block was freed twice");
        }
        block.set_stashed(true);
        let (pages, bin) = (block.pages.get(), bin(block.pages.get()));
        self.bins[bin].push(block);
        self.occupied |= 1 << bin;
        self.pages += pages;
    }

    /// The block that was put in a bin last.
    #[inline]
    pub(super) fn top(&self, bin: usize) -> Option<&'static Extent> {
        self.bins.get(bin)?.top()
    }

    #[inline]
    pub(super) fn take(&mut self, bin: usize) -> Option<&'static Extent> {
        let stack = self.bins.get_mut(bin)?;
        let block = stack.pop()?;
        self.occupied ^= u128::from(stack.top().is_none()) << bin;
        self.pages -= block.pages.get();
        block.set_stashed(false);
        Some(block)
    }

    /// The first of `reach` bins whose blocks all have at least `pages`, if any holds one. With
    /// lengths at random, that is quicker than asking first whether a block of the same bin fits.
    #[inline]
    pub(super) fn sure_fit(&self, pages: usize, reach: u32) -> Option<usize> {
        let first = bin(pages - 1) + 1;
        let skipped = ((self.occupied >> first) as u64).trailing_zeros();
        (skipped < reach).then_some(first + skipped as usize)
    }

    /// The bin of `pages` itself, if its top block has that many.
    #[inline]
    pub(super) fn close_fit(&self, pages: usize) -> Option<usize> {
        (self.top(bin(pages))?.pages.get() >= pages).then_some(bin(pages))
    }

    /// The last bin, if its top block has at least `pages`.
    pub(super) fn longest_fit(&self, pages: usize) -> Option<usize> {
        let last = self.occupied.checked_ilog2()? as usize;
        (self.top(last)?.pages.get() >= pages).then_some(last)
    }

    /// Takes a block from each bin in turn, so that no length that has gone out of use stays.
    pub(super) fn evict(&mut self) -> Option<&'static Extent> {
        let skipped = self.occupied.rotate_right(self.victim + 1).trailing_zeros();
        self.victim = (self.victim + 1 + skipped) % u128::BITS;
        self.take(self.victim as usize)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &'static Extent> {
        self.bins.iter().flat_map(Stack::iter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_ascend_without_gaps_and_span_at_most_an_eighth() {
        for pages in SHELVED {
            assert!(matches!(bin(pages) - bin(pages - 1), 0 | 1));
            assert!(bin(pages + pages / 8) > bin(pages) && bin(pages) < BINS);
        }
    }
}
