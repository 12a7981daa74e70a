//! Batches of small blocks, to and from the depots.

use super::depot::{Depot, Transfer};
use super::extent::{Extent, Role};
use super::span::Shape;
use super::{Block, Heap, PAGE, SHARDS};
use crate::os::{Memory, fatal};
use crate::size_class::Class;
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::Relaxed;

/// A depot with this many free bytes in its spans lets other shards adopt them.
const SURPLUS: usize = 256 * 1024;

/// Depths for [`Heap::give`]: past the transfer cache, and into it as far as it has room.
pub(crate) const TO_SPANS: usize = 0;
pub(crate) const TO_TRANSFER: usize = usize::MAX;

/// Where a batch of blocks came from or went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    /// The transfer cache: quick, but the blocks keep their order and pin their spans.
    Transfer,
    /// The spans' bitmaps.
    Spans,
}

impl<M: Memory> Heap<M> {
    /// Fills the start of `out` with blocks, and counts them. Zero means out of memory.
    pub(crate) fn take(
        &self,
        shard: usize,
        class: Class,
        out: &mut [MaybeUninit<Block>],
    ) -> (usize, Route) {
        let mut depot = self.depot(shard, class).lock();
        if !depot.transfer.blocks().is_empty() {
            return (depot.transfer.pop(out).len(), Route::Transfer);
        }
        // The limit may cut a batch from discarded pages short, which would leave a new span empty.
        // So a batch draws on new spans or on discarded pages, but never on both.
        let offers = self.offers[class.index()].load(Relaxed);
        let is_short = |depot: &Depot| depot.free < out.len() && depot.hollow == 0;
        while is_short(&depot) && self.adopt_span(&mut depot, shard, class, offers).is_some() {}
        while is_short(&depot) && self.create_span(&mut depot, shard, class).is_some() {}
        if depot.free == 0 {
            self.adopt_span(&mut depot, shard, class, u32::MAX);
        }
        let hollow = depot.hollow;
        let count = match self.affordable(hollow, class, out.len()) {
            0 => depot.take_resident(Shape::of(class), out),
            wanted => depot.take(Shape::of(class), &mut out[..wanted]),
        };
        self.note_hollow(hollow, depot.hollow);
        self.review_offer(&mut depot, shard, class);
        (count, Route::Spans)
    }

    /// How many of `count` blocks the limit allows, as each may bring discarded pages back.
    fn affordable(&self, hollow: usize, class: Class, count: usize) -> usize {
        if hollow == 0 {
            return count;
        }
        let state = self.pages().state;
        let fits =
            |count: &usize| state.has_room_for(hollow.min(count * (class.size() / PAGE + 2)));
        [count, 1].into_iter().find(fits).unwrap_or(0)
    }

    /// Moves a span here from one of the `donors`, a bit for each shard.
    fn adopt_span(&self, depot: &mut Depot, shard: usize, class: Class, donors: u32) -> Option<()> {
        let donors = Some(donors & !(1 << shard)).filter(|&donors| donors != 0)?;
        let mut donors = (0..SHARDS).filter(|donor| donors >> donor & 1 == 1);
        donors.find_map(|donor_shard| {
            // Waiting for a second depot could deadlock.
            let mut donor = self.depot(donor_shard, class).try_lock()?;
            let span = donor.next_span()?;
            donor.disown(span);
            depot.adopt(span, shard);
            self.review_offer(&mut donor, donor_shard, class);
            Some(())
        })
    }

    fn create_span(&self, depot: &mut Depot, shard: usize, class: Class) -> Option<()> {
        let span =
            (self.unstash_span(shard, class)).or_else(|| self.cut_span(depot, shard, class))?;
        #[cfg(any(feature = "checked", feature = "malloc"))]
        self.map.set_class(span.page_range(), Some(class));
        span.blocks.reset(Shape::of(class));
        depot.adopt(span, shard);
        Some(())
    }

    /// Takes the pages of a span from the page heap.
    fn cut_span(&self, depot: &mut Depot, shard: usize, class: Class) -> Option<&'static Extent> {
        let pages = Shape::of(class).pages;
        let mut page_heap = self.pages_after_stashes(shard, pages, class.align(), Role::Span);
        if !core::mem::replace(&mut depot.had_span, true) {
            page_heap.state.huge.first_spans += pages;
        }
        let span = page_heap.allocate(pages, class.align(), Role::Span)?;
        // The checker reads the class of any span under the page lock.
        span.blocks.set_class(Some(class));
        drop(page_heap);
        // The ends are set already, and the page heap reads no other entry.
        for page in span.page_range().skip(1).take(pages - 2) {
            self.map.set(page, span);
        }
        Some(span)
    }

    fn review_offer(&self, depot: &mut Depot, shard: usize, class: Class) {
        let threshold = if depot.offered { SURPLUS / 2 } else { SURPLUS };
        if depot.offered != (depot.free * class.size() >= threshold) {
            depot.offered = !depot.offered;
            self.offers[class.index()].fetch_xor(1 << shard, Relaxed);
        }
    }

    /// Takes back blocks, and tells which way they went: to a transfer cache if that leaves it with
    /// at most `depth` blocks, and else to their spans.
    ///
    /// # Safety
    /// The blocks are distinct blocks of `class` from this heap, and the caller gives them up.
    pub(crate) unsafe fn give(&self, class: Class, blocks: &mut [Block], depth: usize) -> Route {
        let (mut blocks, mut depth) = (blocks, depth);
        while let Some(&first) = blocks.first() {
            // Going to the owner brings a consumer's blocks back to their producer.
            let shard = self.extent_of(first).blocks.shard();
            let mut depot = self.depot(shard, class).lock();
            if depot.transfer.blocks().len() + blocks.len() <= depth
                && self.transfer(&mut depot, class).push(blocks)
            {
                return Route::Transfer;
            }
            depth = TO_SPANS;
            let foreign = self.sort_into_spans(&mut depot, shard, class, blocks);
            self.review_offer(&mut depot, shard, class);
            blocks = &mut blocks[..foreign];
        }
        Route::Spans
    }

    fn transfer<'a>(&self, depot: &'a mut Depot, class: Class) -> &'a mut Transfer {
        if !depot.transfer.has_storage() {
            let capacity = Transfer::capacity_for(Shape::of(class));
            let len = capacity * size_of::<Block>();
            if let Some(slots) = self.pages().state.metadata.take(&self.os, len) {
                // SAFETY: metadata memory is aligned, and handed out once.
                unsafe { depot.transfer.set_storage(slots.cast(), capacity) };
            }
        }
        &mut depot.transfer
    }

    /// Returns this shard's blocks to their spans. Moves the others to the front, and counts those.
    fn sort_into_spans(
        &self,
        depot: &mut Depot,
        shard: usize,
        class: Class,
        blocks: &mut [Block],
    ) -> usize {
        let shape = Shape::of(class);
        let (mut next, mut foreign) = (0, 0);
        while let Some(&block) = blocks.get(next) {
            let span = self.extent_of(block);
            if span.blocks.shard() != shard {
                blocks[foreign] = block;
                foreign += 1;
                next += 1;
                continue;
            }
            match depot.put(span, shape, &blocks[next..]) {
                0 => fatal("a block was freed twice, or with the wrong layout"),
                count => next += count,
            }
            if span.blocks.free() == shape.blocks {
                self.release_span(depot, span);
            }
        }
        foreign
    }

    #[inline(never)]
    fn release_span(&self, depot: &mut Depot, span: &'static Extent) {
        depot.disown(span);
        #[cfg(any(feature = "checked", feature = "malloc"))]
        self.map.set_class(span.page_range(), None);
        self.stash_or_release_span(span);
    }

    /// Sorts what a transfer cache holds into spans.
    pub(crate) fn flush_transfer(&self, shard: usize, class: Class) {
        const BATCH: usize = 128;
        let mut batch = [MaybeUninit::uninit(); BATCH];
        // Bounded, because other threads may keep filling it.
        for _ in 0..Transfer::capacity_for(Shape::of(class)).div_ceil(BATCH) {
            let blocks = self.depot(shard, class).lock().transfer.pop(&mut batch);
            if blocks.is_empty() {
                break;
            }
            // SAFETY: they were given up as blocks of this class.
            unsafe { self.give(class, blocks, TO_SPANS) };
        }
    }

    /// Flushes the transfer caches of `class` in every shard.
    pub(crate) fn flush_transfers(&self, class: Class) {
        (0..SHARDS).for_each(|shard| self.flush_transfer(shard, class));
    }
}
