//! Each shard's recently freed large blocks, kept whole. Buffers that come and go then need neither
//! the page lock nor a split and a merge.

use super::extent::{Extent, List};
use super::{Heap, PAGE, SHARDS};
use crate::fit::bin_of;
use crate::lock::Lock;
use crate::os::{Memory, fatal};
use crate::size_class::MAX_SMALL;
use core::ops::RangeInclusive;

/// The lengths that are kept, in pages. Longer blocks take far longer to use than to allocate.
const KEPT: RangeInclusive<usize> = MAX_SMALL / PAGE + 1..=(1 << 20) / PAGE;

const MAX_PAGES: usize = (8 << 20) / PAGE;

/// The shard of a block that was resized: the next such block will start at another size.
pub(super) const NO_STASH: usize = SHARDS;

/// At least eight bins to each doubling.
const fn bin(pages: usize) -> usize {
    bin_of(pages as u64) / 2
}

const BINS: usize = bin(*KEPT.end()) + 1;

/// A request looks at its own bin and the next ones, so a block is at most some 30% too long.
const REACH: usize = 3;

/// Invariant: the extents are large blocks with `stashed` set, and `pages` adds up their lengths.
pub(super) struct Stash {
    bins: [List; BINS],
    pub(super) pages: usize,
    /// The bin that last lost a block to make room.
    victim: usize,
}

impl Stash {
    pub(super) const fn new() -> Self {
        Self {
            bins: [const { List::new() }; BINS],
            pages: 0,
            victim: 0,
        }
    }

    fn pop(&mut self, bin: usize) -> Option<&'static Extent> {
        let extent = self.bins[bin].pop_front()?;
        extent.stashed.set(false);
        self.pages -= extent.pages.get();
        Some(extent)
    }

    /// Takes a block from each bin in turn, so that no size that has gone out of use stays.
    fn evict(&mut self) -> Option<&'static Extent> {
        (0..BINS).find_map(|_| {
            self.victim = (self.victim + 1) % BINS;
            self.pop(self.victim)
        })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &'static Extent> {
        self.bins.iter().flat_map(List::iter)
    }
}

impl<M: Memory> Heap<M> {
    pub(super) fn stash(&self, shard: usize) -> &Lock<Stash> {
        &self.stashes[shard % SHARDS]
    }

    /// A kept block of at least `pages`. All of it may be dirty, whatever the page map says.
    pub(super) fn unstash(&self, shard: usize, pages: usize) -> Option<&'static Extent> {
        KEPT.contains(&pages).then_some(())?;
        let mut stash = self.stash(shard).lock();
        let fits = |extent: &Extent| extent.pages.get() >= pages;
        let mut bins = (bin(pages)..BINS).take(REACH);
        let bin = bins.find(|&bin| stash.bins[bin].first().is_some_and(fits))?;
        stash.pop(bin)
    }

    /// Frees a large block: to the stash of the shard that allocated it, if it is worth keeping.
    pub(super) fn stash_or_release(&self, extent: &'static Extent) {
        let (pages, shard) = (extent.pages.get(), extent.blocks.shard());
        if !KEPT.contains(&pages) || shard == NO_STASH || self.is_near_limit() {
            return self.pages().release(extent);
        }
        let mut stash = self.stash(shard).lock();
        if extent.stashed.replace(true) {
            fatal("a large block was freed twice");
        }
        stash.bins[bin(pages)].push_front(extent);
        stash.pages += pages;
        self.trim_stash(&mut stash, MAX_PAGES);
    }

    fn trim_stash(&self, stash: &mut Stash, pages: usize) {
        while stash.pages > pages
            && let Some(extent) = stash.evict()
        {
            self.pages().release(extent);
        }
    }

    pub(super) fn flush_stash(&self, shard: usize) {
        self.trim_stash(&mut self.stash(shard).lock(), 0);
    }

    /// Flushes a stash if a request that it cannot serve would otherwise take clean pages.
    pub(super) fn flush_stash_for(&self, shard: usize, pages: usize, align: usize) {
        let mut stash = self.stash(shard).lock();
        if stash.pages > 0 && !self.pages().has_dirty_room(pages, align) {
            self.trim_stash(&mut stash, 0);
        }
    }

    /// Like [`flush_stash_for`](Self::flush_stash_for), for a large block. Sizes that are kept
    /// leave the stash alone, or it would never fill.
    pub(super) fn make_way(&self, shard: usize, pages: usize, align: usize) {
        if pages > *KEPT.end() {
            self.flush_stash_for(shard, pages, align);
        }
    }
}
