//! Freed large blocks, kept whole and sorted by length. Threads and shards each have such a shelf.

use super::extent::{Extent, Stack};
use super::units::{PAGE, VAST};
use crate::os::fatal;
use crate::size_class::MAX_SMALL;
use core::ops::{Range, RangeInclusive};

/// The lengths that a shelf holds, in pages.
pub(crate) const SHELVED: Range<usize> = MAX_SMALL / PAGE + 1..VAST;
pub(crate) const BINS_PER_DOUBLING: u32 = 8;

/// For lengths from one below [`SHELVED`] on.
#[inline]
const fn bin_of(pages: usize) -> usize {
    let shift = (pages | BINS_PER_DOUBLING as usize).ilog2() - BINS_PER_DOUBLING.ilog2();
    (pages >> shift) + (shift * BINS_PER_DOUBLING) as usize - BINS_PER_DOUBLING as usize
}

/// The lengths of buffers, which a thread may keep. Longer blocks take far longer to use than a lock does.
pub(crate) const BUFFER: RangeInclusive<usize> = SHELVED.start..=(1 << 20) / PAGE;

pub(crate) type ShardShelf = Shelf<{ bin_of(SHELVED.end) }>;

/// It is given only buffers, and asked only for those.
pub(crate) type ThreadShelf = Shelf<{ bin_of(*BUFFER.end()) + 1 }>;

static BINS_OF_BUFFERS: [u8; *BUFFER.end() + 1] = {
    let (mut bins, mut pages) = ([0; _], SHELVED.start - 1);
    while pages < bins.len() {
        bins[pages] = bin_of(pages) as u8;
        pages += 1;
    }
    bins
};

/// Invariants: its extents have `stashed` set, and `pages` adds up their lengths. `occupied` has a
/// bit for each bin that holds any.
pub(crate) struct Shelf<const BINS: usize> {
    occupied: u128,
    pub(crate) pages: usize,
    /// The bin that last lost a block to make room.
    victim: u32,
    bins: [Stack; BINS],
}

impl<const BINS: usize> Shelf<BINS> {
    /// A thread's shelf is on a hot path, and does with a table and half of the mask.
    const IS_SHORT: bool = BINS < u64::BITS as usize;

    #[inline]
    fn bin(pages: usize) -> usize {
        match Self::IS_SHORT {
            true => BINS_OF_BUFFERS[pages].into(),
            false => bin_of(pages),
        }
    }

    #[inline]
    fn mask(bin: usize, is_set: bool) -> u128 {
        match Self::IS_SHORT {
            true => u64::from(is_set).wrapping_shl(bin as u32).into(),
            false => u128::from(is_set) << bin,
        }
    }

    pub(crate) const fn new() -> Self {
        Self {
            occupied: 0,
            pages: 0,
            victim: 0,
            bins: [const { Stack::new() }; BINS],
        }
    }

    /// The block's length is among [`SHELVED`].
    #[inline]
    pub(crate) fn put(&mut self, block: &'static Extent) {
        if block.is_stashed() {
            fatal("a large block was freed twice");
        }
        block.set_stashed(true);
        let (pages, bin) = (block.pages.get(), Self::bin(block.pages.get()));
        self.bins[bin].push(block);
        self.occupied |= Self::mask(bin, true);
        self.pages += pages;
    }

    /// The block that was put in a bin last.
    #[inline]
    pub(crate) fn top(&self, bin: usize) -> Option<&'static Extent> {
        self.bins.get(bin)?.top()
    }

    #[inline]
    pub(crate) fn take(&mut self, bin: usize) -> Option<&'static Extent> {
        let stack = self.bins.get_mut(bin)?;
        let block = stack.pop()?;
        self.occupied ^= Self::mask(bin, stack.top().is_none());
        self.pages -= block.pages.get();
        block.set_stashed(false);
        Some(block)
    }

    /// The first of `reach` bins whose blocks all have at least `pages`, if any holds one. With
    /// lengths at random, that is quicker than asking first whether a block of the same bin fits.
    #[inline]
    pub(crate) fn sure_fit(&self, pages: usize, reach: u32) -> Option<usize> {
        let first = Self::bin(pages - 1) + 1;
        let skipped = match Self::IS_SHORT {
            true => (self.occupied as u64)
                .wrapping_shr(first as u32)
                .trailing_zeros(),
            false => (self.occupied >> first).trailing_zeros(),
        };
        (skipped < reach).then_some(first + skipped as usize)
    }

    /// The bin of `pages` itself, if its top block has that many.
    #[inline]
    pub(crate) fn close_fit(&self, pages: usize) -> Option<usize> {
        let bin = Self::bin(pages);
        (self.top(bin)?.pages.get() >= pages).then_some(bin)
    }

    /// The last bin, if its top block has at least `pages`.
    pub(crate) fn longest_fit(&self, pages: usize) -> Option<usize> {
        let last = self.occupied.checked_ilog2()? as usize;
        (self.top(last)?.pages.get() >= pages).then_some(last)
    }

    /// Takes a block from each bin in turn, so that no length that has gone out of use stays.
    pub(crate) fn evict(&mut self) -> Option<&'static Extent> {
        let skipped = self.occupied.rotate_right(self.victim + 1).trailing_zeros();
        self.victim = (self.victim + 1 + skipped) % u128::BITS;
        self.take(self.victim as usize)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static Extent> {
        self.bins.iter().flat_map(Stack::iter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_ascend_without_gaps_and_span_at_most_an_eighth() {
        for pages in SHELVED {
            assert!(matches!(bin_of(pages) - bin_of(pages - 1), 0 | 1));
            assert!(
                bin_of(pages + pages / 8) > bin_of(pages) && bin_of(pages) < bin_of(SHELVED.end)
            );
        }
    }
}
