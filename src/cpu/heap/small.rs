//! Batches of small blocks, to and from the depots.

use super::Heap;
use super::pages::placement::{Fill, Request};
use super::pages::spans::MAX_BATCH;
use super::parts::depot::{Depot, ENOUGH_BLOCKS, Transfer};
use super::parts::evidence::{Kind, Origin};
use super::parts::extent::{Extent, Role};
use super::parts::span::{Age, Shape};
use super::parts::units::Block;
use super::shards::members;
use crate::os::{Memory, fatal};
use crate::size_class::Class;
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::Relaxed;

/// A depot with this many free bytes in its spans lets other shards adopt them.
const SURPLUS: usize = 256 * 1024;
const TRANSFER_BATCH: usize = 128;

/// A batch this short is likely to be scattered, so the descriptors of its spans are fetched at once.
const FEW_BLOCKS: usize = 32;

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

/// How a depot came by more free blocks.
enum Supply {
    New(&'static Extent),
    Revived,
}

impl<M: Memory> Heap<M> {
    /// A depot that needs a span has one more cut into the stash for each so many that it holds.
    pub(super) const CUT_AHEAD: usize = 32;

    /// Whether the program leaves the blocks of a class mostly untouched.
    pub(super) fn is_thin(&self, class: Class) -> bool {
        Kind::of(class.size(), Origin::Plain).is_some_and(|kind| self.pressure.is_doubted(kind))
    }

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
        let offers = match self.thread_shards().contains(&shard) {
            true => self.offers[class.index()].load(Relaxed),
            false => 0,
        };
        let adopt = |depot: &mut Depot, donors| self.adopt_span(depot, shard, class, donors);
        // A new span must be drawn on at once, or it would stay here empty.
        let least = out.len().min(ENOUGH_BLOCKS);
        while depot.free < least && adopt(&mut depot, offers).is_some() {}
        while depot.free < least && self.add_span(&mut depot, shard, class).is_some() {}
        let is_last_resort = depot.free == 0 && adopt(&mut depot, u64::MAX).is_some();
        if is_last_resort && depot.free == 0 {
            self.add_span(&mut depot, shard, class);
        }
        let count = depot.take(Shape::of(class), out);
        self.review_offer(&mut depot, shard, class);
        (count, Route::Spans)
    }

    /// Moves a span here from one of the `donors`, a bit for each shard. Only if all are asked may it
    /// be one that has to be revived.
    fn adopt_span(&self, depot: &mut Depot, shard: usize, class: Class, donors: u64) -> Option<()> {
        let is_last_resort = donors == u64::MAX;
        let donors = Some(donors & !(1 << shard)).filter(|&donors| donors != 0)?;
        let mut take_from = |donor_shard: usize, is_hollow: bool| {
            // Waiting for a second depot could deadlock.
            let mut donor = self.depot(donor_shard, class).try_lock()?;
            let span = match is_hollow {
                true => donor.list(Age::Hollow).first()?,
                false => donor.next_span()?,
            };
            donor.disown(span);
            self.join_users(shard, class);
            depot.adopt(span, shard, Age::Recent);
            self.review_offer(&mut donor, donor_shard, class);
            Some(())
        };
        let donors = || members(donors & self.users[class.index()].load(Relaxed));
        (donors().find_map(|donor| take_from(donor, false))).or_else(|| {
            is_last_resort.then(|| donors().find_map(|donor| take_from(donor, true)))?
        })
    }

    fn join_users(&self, shard: usize, class: Class) {
        let users = &self.users[class.index()];
        if users.load(Relaxed) >> shard & 1 == 0 {
            users.fetch_or(1 << shard, Relaxed);
        }
    }

    /// Gives a depot more free blocks: those of a new span, or the parked ones of an old one.
    fn add_span(&self, depot: &mut Depot, shard: usize, class: Class) -> Option<()> {
        let shape = Shape::of(class);
        let span = match self.unstash_span(shard, class) {
            Some(span) => span,
            // A short batch is better than blocks that may lie untouched in a thread's cache.
            None if depot.free > 0 => return None,
            None => match self.cut_span(depot, shard, class)? {
                Supply::New(span) => span,
                Supply::Revived => return Some(()),
            },
        };
        #[cfg(any(feature = "checked", feature = "malloc"))]
        self.map.set_class(span.page_range(), Some(class));
        span.blocks.reset(shape);
        self.join_users(shard, class);
        depot.adopt(span, shard, Age::Recent);
        Some(())
    }

    /// Takes the pages of a span from the page heap, unless reviving one is the better way to get
    /// clean pages: it fills a gap, but page by page.
    fn cut_span(&self, depot: &mut Depot, shard: usize, class: Class) -> Option<Supply> {
        let request = Request {
            pages: Shape::of(class).pages,
            align: class.align(),
            role: Role::Span,
            fill: match Kind::of(class.size(), Origin::Plain) {
                // Most classes of most threads never have more than a few blocks.
                _ if depot.spans == 0 => Fill::Little,
                kind => kind.map_or(Fill::Most, Fill::Like),
            },
        };
        let (stash, pages, plan) = self.prepare_with_stash(shard, &request);
        let stash = plan.is_trusted.then_some(stash);
        let (mut pages, plan) = self.confirm(pages, &request, plan);
        let is_better_new = plan.room.is_some() || plan.is_trusted && pages.passes_over_holes();
        if !is_better_new && pages.revive(depot, class).is_some() {
            return Some(Supply::Revived);
        }
        let Some(span) = pages.cut(&request, plan) else {
            return pages.revive(depot, class).map(|()| Supply::Revived);
        };
        // The checker reads the class of any span under the page lock.
        span.blocks.set_class(Some(class));
        if let Some(mut stash) = stash.filter(|_| !self.is_near_limit()) {
            let count = (depot.spans / Self::CUT_AHEAD).min(MAX_BATCH);
            pages.cut_ahead(&request, plan, count, |span| {
                stash.push_span(span, self.is_thin(class))
            });
        }
        Some(Supply::New(span))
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
        if blocks.len() <= FEW_BLOCKS {
            (blocks.iter()).for_each(|&block| self.extent_of(block).prefetch());
        }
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
            if span.blocks.free() + span.blocks.parked() == shape.blocks {
                self.release_span(depot, span, class);
            }
        }
        foreign
    }

    #[inline(never)]
    fn release_span(&self, depot: &mut Depot, span: &'static Extent, class: Class) {
        depot.disown(span);
        #[cfg(any(feature = "checked", feature = "malloc"))]
        self.map.set_class(span.page_range(), None);
        self.stash_or_release_span(span, class);
    }

    /// Sorts up to `count` blocks of a transfer cache into spans, and tells whether it had any.
    fn drain_transfer(&self, shard: usize, class: Class, count: usize) -> bool {
        let mut batch = [MaybeUninit::uninit(); TRANSFER_BATCH];
        let batch = &mut batch[..count.min(TRANSFER_BATCH)];
        let blocks = self.depot(shard, class).lock().transfer.pop(batch);
        // SAFETY: they were given up as blocks of this class.
        unsafe { self.give(class, blocks, TO_SPANS) };
        !blocks.is_empty()
    }

    /// The same for the first transfer cache of `class` that has blocks.
    pub(crate) fn drain_transfers(&self, class: Class, count: usize) -> bool {
        (self.shards_of(class)).any(|shard| self.drain_transfer(shard, class, count))
    }

    /// Sorts all that a transfer cache holds into spans.
    pub(crate) fn flush_transfer(&self, shard: usize, class: Class) {
        // Bounded, because other threads may keep filling it.
        let batches = Transfer::capacity_for(Shape::of(class)).div_ceil(TRANSFER_BATCH);
        _ = (0..batches).all(|_| self.drain_transfer(shard, class, TRANSFER_BATCH));
    }

    /// Flushes the transfer caches of `class` in every shard.
    pub(super) fn flush_transfers(&self, class: Class) {
        self.shards_of(class)
            .for_each(|shard| self.flush_transfer(shard, class));
    }
}
