//! The page heap's state, and how it splits and coalesces free extents.
//!
//! Invariants: extents tile each region, and no two free ones are neighbours. A free extent is in
//! the `warm` or the `cold` bins of its pool, as its role says; a warm one has a dirty page.

mod accounts;
pub(super) mod advice;
mod ahead;
pub(super) mod limit;
pub(super) mod mapping;
pub(super) mod placement;
mod purge;
pub(super) mod resize;
pub(super) mod spans;

use super::parts::evidence::Evidence;
use super::parts::extent::{Extent, Role};
use super::parts::frames::Frames;
use super::parts::free_extents::FreeExtents;
use super::parts::idle::Idle;
use super::parts::metadata::Metadata;
use super::parts::page_map::PageMap;
use super::parts::pressure::Pressure;
use super::parts::regions::Regions;
use super::parts::units::Pool;
use super::parts::watches::Watches;
use crate::os::Memory;
use crate::sync::lock::Guard;
use core::ops::Range;

/// The most pages that were in use since the last thorough purge, and between the last two.
pub(crate) struct RecentPeak([usize; 2]);

impl RecentPeak {
    /// Tells whether this is a new one.
    fn note(&mut self, in_use: usize) -> bool {
        let is_new = self.0.iter().all(|&peak| in_use > peak);
        self.0[0] = self.0[0].max(in_use);
        is_new
    }

    fn age(&mut self, in_use: usize) {
        self.0 = [in_use, self.0[0]];
    }
}

/// One pool's free extents. Counts are in pages.
pub(crate) struct PoolState {
    pub(crate) warm: FreeExtents,
    pub(crate) cold: FreeExtents,
    pub(crate) in_use: usize,
    pub(crate) peak: RecentPeak,
    pub(crate) idle: Idle,
}

/// What the page lock guards. Counts are in pages.
pub(crate) struct PageState {
    pub(crate) pools: [PoolState; Pool::COUNT],
    /// Of both pools together.
    pub(crate) recent_peak: RecentPeak,
    pub(crate) in_spans: usize,
    /// Discarded pages inside spans.
    pub(crate) hollow: usize,
    /// Free dirty pages to discard, for the clean ones that a growing heap took instead of them.
    pub(crate) trail: usize,
    /// Clean pages that it took without growing. It could have used those that were discarded, so that
    /// many are spared next.
    pub(crate) regret: usize,
    /// The longest of the vast blocks since the last purge.
    pub(crate) longest: usize,
    /// Pages with no dirty mark. A purge works through an extent from its end, and must not look at
    /// all that it has left behind for each piece.
    pub(crate) known_clean: Range<usize>,
    pub(crate) growth_until_levy: usize,
    pub(crate) limit: Option<usize>,
    /// What the limit has been raised by, for the writers of profiles.
    pub(crate) unbilled: usize,
    /// The most that were occupied since the last reset.
    pub(crate) peak: usize,
    pub(crate) peak_of_tick: usize,
    /// Counts the purges and trims, and wraps around.
    pub(crate) tick: u32,
    /// Whether the system refused the last request for address space.
    pub(crate) is_exhausted: bool,
    pub(crate) has_move_failed: bool,
    pub(crate) metadata: Metadata,
    pub(crate) frames: Frames,
    pub(crate) watches: Watches,
    pub(crate) evidence: Evidence,
    pub(crate) regions: Regions,
}

impl PageState {
    pub(crate) const fn new() -> Self {
        const EMPTY: PoolState = PoolState {
            warm: FreeExtents::new(),
            cold: FreeExtents::new(),
            in_use: 0,
            peak: RecentPeak([0; 2]),
            idle: Idle::new(),
        };
        Self {
            pools: [EMPTY; Pool::COUNT],
            recent_peak: RecentPeak([0; 2]),
            in_spans: 0,
            hollow: 0,
            trail: 0,
            regret: 0,
            longest: 0,
            known_clean: 0..0,
            growth_until_levy: 0,
            limit: None,
            unbilled: 0,
            peak: 0,
            peak_of_tick: 0,
            tick: 0,
            is_exhausted: false,
            has_move_failed: false,
            metadata: Metadata::new(),
            frames: Frames::new(),
            watches: Watches::new(),
            evidence: Evidence::new(),
            regions: Regions::new(),
        }
    }

    pub(crate) fn pool(&self, pool: Pool) -> &PoolState {
        &self.pools[pool as usize]
    }

    pub(crate) fn pool_mut(&mut self, pool: Pool) -> &mut PoolState {
        &mut self.pools[pool as usize]
    }

    /// The pages of spans and large blocks.
    pub(crate) fn in_use(&self) -> usize {
        self.pools.iter().map(|pool| pool.in_use).sum()
    }

    /// The free pages that are worth discarding.
    pub(crate) fn dirty(&self) -> usize {
        self.pools.iter().map(|pool| pool.warm.dirty).sum()
    }

    /// `pages`, without an end that is known to be clean.
    fn maybe_dirty(&self, pages: Range<usize>) -> Range<usize> {
        match self.known_clean.contains(&(pages.end - 1)) {
            true => pages.start..self.known_clean.start.max(pages.start),
            false => pages,
        }
    }

    fn bins(&mut self, extent: &Extent, role: Role) -> &mut FreeExtents {
        let pool = self.pool_mut(extent.pool.get());
        match role {
            Role::Warm => &mut pool.warm,
            _ => &mut pool.cold,
        }
    }
}

/// The page heap, locked.
pub(crate) struct Pages<'a, M> {
    pub(crate) os: &'a M,
    pub(crate) map: &'a PageMap,
    pub(crate) pressure: &'a Pressure,
    pub(crate) state: Guard<'a, PageState>,
}

impl<M: Memory> Pages<'_, M> {
    /// Has descriptors ready for `count` splits or new mappings.
    pub(crate) fn reserve_descriptors(&mut self, count: usize) -> Option<()> {
        let reserved = self.state.metadata.reserve_descriptors(self.os, count);
        self.state.is_exhausted |= reserved.is_none();
        reserved
    }

    /// Detaches `pages` of a free extent, and lists the rest again. Takes two reserved descriptors.
    pub(crate) fn carve(&mut self, free: &'static Extent, pages: Range<usize>) -> &'static Extent {
        let (warm, all) = (self.unlist(free), free.page_range());
        self.pass_lead(&pages);
        let mut piece = free;
        if all.start < pages.start {
            piece = self.split(free, pages.start - all.start);
            self.list(free, warm);
        }
        if pages.end < all.end {
            let rest = self.split(piece, pages.len());
            self.list(rest, warm);
        }
        piece
    }

    /// Frees a span or a large block.
    pub(crate) fn release(&mut self, extent: &'static Extent) {
        self.detach(extent);
        self.coalesce(extent, true);
        self.note_use();
    }

    /// Counts an extent that was in use as free and dirty, but leaves it with the caller.
    pub(crate) fn detach(&mut self, extent: &'static Extent) {
        let pages = extent.page_range();
        extent.dirty.set(0);
        self.mark_dirty(extent, pages.clone());
        self.state.pool_mut(extent.pool.get()).in_use -= pages.len();
        if extent.role.replace(Role::Detached) != Role::Span {
            return self.state.watches.forget(pages);
        }
        self.state.in_spans -= pages.len();
        for run in extent.blocks.take_hollow_runs() {
            self.state.hollow -= run.len();
            self.mark_clean(extent, pages.start + run.start..pages.start + run.end);
        }
    }

    /// Frees all but the first `pages` of a large block. Short of memory, it stays as it is.
    pub(crate) fn shorten(&mut self, extent: &'static Extent, pages: usize) -> Option<()> {
        self.reserve_descriptors(1)?;
        self.state.watches.forget(extent.page_range());
        extent.dirty.set(0);
        let rest = self.split(extent, pages);
        self.release(rest);
        Some(())
    }

    /// Cuts an unlisted extent after `pages`, and returns the rest. Takes a reserved descriptor.
    fn split(&mut self, extent: &'static Extent, pages: usize) -> &'static Extent {
        let all = extent.page_range();
        let cut = all.start + pages;
        let marked = self.state.maybe_dirty(all.clone());
        let dirty = match extent.dirty.get() {
            0 => 0,
            dirty if dirty == all.len() => pages,
            dirty if pages > marked.len() / 2 => dirty - self.map.count_dirty(cut..marked.end),
            _ => self.map.count_dirty(all.start..cut),
        };
        let rest = self.state.metadata.descriptor();
        rest.start.set(extent.page(cut));
        rest.pages.set(all.end - cut);
        rest.dirty.set(extent.dirty.replace(dirty) - dirty);
        rest.blocks.freed_in.set(extent.blocks.freed_in.get());
        rest.pool.set(extent.pool.get());
        rest.starts_region.set(false);
        rest.ends_region.set(extent.ends_region.replace(false));
        rest.role.set(Role::Detached);
        extent.pages.set(pages);
        self.map.set(cut - 1, extent);
        self.map.set_ends(rest);
        rest
    }

    /// The extent before this one in its region.
    pub(crate) fn before(&self, extent: &Extent) -> Option<&'static Extent> {
        (!extent.starts_region.get()).then(|| self.map.extent(extent.page_range().start - 1))
    }

    pub(crate) fn after(&self, extent: &Extent) -> Option<&'static Extent> {
        (!extent.ends_region.get()).then(|| self.map.extent(extent.page_range().end))
    }

    /// Makes an unlisted neighbour part of `extent`.
    pub(crate) fn absorb(&mut self, extent: &'static Extent, neighbour: &'static Extent) {
        (extent.start).update(|start| start.min(neighbour.start.get()));
        extent.pages.update(|pages| pages + neighbour.pages.get());
        (extent.starts_region).update(|starts| starts || neighbour.starts_region.get());
        (extent.ends_region).update(|ends| ends || neighbour.ends_region.get());
        self.map.set_ends(extent);
        self.state.metadata.recycle(neighbour);
    }

    /// Lists an unlisted extent as free, merged with its free neighbours.
    pub(crate) fn coalesce(&mut self, extent: &'static Extent, warm: bool) -> &'static Extent {
        let (mut warm, now) = (warm, self.state.tick);
        let neighbours = [self.before(extent), self.after(extent)].into_iter();
        for neighbour in neighbours.flatten().filter(|extent| extent.is_free()) {
            warm |= self.unlist(neighbour);
            let idle = [extent, neighbour].map(|part| part.idle_ticks(now));
            let least = idle.into_iter().flatten().min().unwrap_or(0);
            extent.blocks.freed_in.set(now.wrapping_sub(least));
            extent.dirty.update(|dirty| dirty + neighbour.dirty.get());
            self.absorb(extent, neighbour);
        }
        self.list(extent, warm);
        extent
    }

    /// Lists an extent that has no free neighbour.
    pub(crate) fn list(&mut self, extent: &'static Extent, warm: bool) {
        let warm = warm && extent.dirty.get() > 0;
        let role = if warm { Role::Warm } else { Role::Cold };
        extent.role.set(role);
        self.state.bins(extent, role).insert(extent);
    }

    /// Takes a free extent out of its bins, and tells whether it was warm.
    pub(crate) fn unlist(&mut self, extent: &'static Extent) -> bool {
        let role = extent.role.replace(Role::Detached);
        self.state.bins(extent, role).remove(extent);
        role == Role::Warm
    }

    /// Records that `pages` of an unlisted extent, which its count lacks, may be resident.
    fn mark_dirty(&mut self, extent: &Extent, pages: Range<usize>) {
        extent.dirty.update(|dirty| dirty + pages.len());
        extent.blocks.freed_in.set(self.state.tick);
        let clean = &mut self.state.known_clean;
        if pages.start < clean.end {
            clean.start = clean.start.max(pages.end).min(clean.end);
        }
        self.map.mark(pages, true);
    }

    /// Records that `pages` of an unlisted extent now read as zeros.
    pub(crate) fn mark_clean(&mut self, extent: &Extent, pages: Range<usize>) {
        let cleaned = self.map.count_dirty(pages.clone());
        extent.dirty.update(|dirty| dirty - cleaned);
        self.map.mark(pages, false);
    }
}
