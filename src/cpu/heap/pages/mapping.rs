//! How the page heap takes address space from the system, and gives it back.

use super::Pages;
use crate::cpu::heap::parts::extent::{Extent, Role};
use crate::cpu::heap::parts::regions::Region;
use crate::cpu::heap::parts::units::{DISCARD_STEP, FRAME, PAGE, Pool};
use crate::os::{MAP_GRANULE, Memory};

/// The most clean pages that one call unmaps. It has only their page tables to free.
const UNMAP_STEP: usize = (64 << 20) / PAGE;

/// Which free address space to give back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Yield {
    /// The clean ends of regions, and clean holes that are worth a region of their own.
    Spare,
    /// Also ends that are dirty, and small holes: the system has refused more.
    Utmost,
}

impl<M: Memory> Pages<'_, M> {
    /// Maps more memory, and returns a free extent of at least `pages`. Takes a descriptor.
    #[cold]
    pub(crate) fn grow(&mut self, pool: Pool, pages: usize) -> Option<&'static Extent> {
        let has_gap = self.state.regions.has_gap_at_lane(pool, pages);
        let grown = (self.extend_warm_end(pool, pages))
            .or_else(|| has_gap.then(|| self.add_region(pool, pages))?)
            .or_else(|| self.extend_lowest(pool, pages))
            .or_else(|| {
                let extent = self.add_region(pool, pages)?;
                let region = Region::new(extent.start.get(), 0, pool);
                self.state.regions.hem_in(pool, pages, region);
                Some(extent)
            });
        self.state.is_exhausted = grown.is_none();
        grown
    }

    /// Extends a region whose free end has the dirty pages for most of a block.
    fn extend_warm_end(&mut self, pool: Pool, pages: usize) -> Option<&'static Extent> {
        let end = self.state.pool(pool).warm.longest()?;
        (end.ends_region.get() && 2 * end.dirty.get() >= pages).then_some(())?;
        self.extend_free_end(self.state.regions.index_of(end.first_page()), pages)
    }

    fn extend_lowest(&mut self, pool: Pool, pages: usize) -> Option<&'static Extent> {
        let mut index = 0;
        loop {
            if self.state.regions.get(index)?.pool == pool
                && let Some(end) = self.extend_free_end(index, pages)
            {
                return Some(end);
            }
            index += 1;
        }
    }

    /// Makes a region end in a free extent of at least `pages`. Takes a descriptor.
    pub(crate) fn extend_free_end(
        &mut self,
        index: usize,
        pages: usize,
    ) -> Option<&'static Extent> {
        let last = self.last_extent(&self.state.regions.get(index)?);
        let free = if last.is_free() { last.pages.get() } else { 0 };
        if free >= pages {
            return Some(last);
        }
        let added = (self.state.regions).extend(self.os, self.map, index, pages - free)?;
        last.ends_region.set(false);
        Some(self.free_fresh(added, false))
    }

    /// Maps a region of at least `pages`, and returns its one extent. Takes a descriptor.
    pub(crate) fn add_region(&mut self, pool: Pool, pages: usize) -> Option<&'static Extent> {
        let region = self.state.regions.add(self.os, self.map, pool, pages)?;
        Some(self.free_fresh(region, true))
    }

    fn last_extent(&self, region: &Region) -> &'static Extent {
        self.map.extent(region.page_range().end - 1)
    }

    fn free_fresh(&mut self, fresh: Region, starts_region: bool) -> &'static Extent {
        let extent = self.state.metadata.descriptor();
        extent.start.set(fresh.start);
        extent.pages.set(fresh.len / PAGE);
        extent.dirty.set(0);
        extent.pool.set(fresh.pool);
        extent.starts_region.set(starts_region);
        extent.ends_region.set(true);
        self.map.set_ends(extent);
        self.coalesce(extent, false)
    }

    /// Takes an unlisted extent out of its region, which shrinks, splits or goes. It stays mapped.
    pub(crate) fn excise(&mut self, extent: &'static Extent) {
        self.withdraw_advice(extent.page_range());
        (self.before(extent)).inspect(|before| before.ends_region.set(true));
        (self.after(extent)).inspect(|after| after.starts_region.set(true));
        self.state.regions.remove(extent.page_range());
        self.map.mark(extent.page_range(), false);
    }

    /// Makes an extent that was excised a region of its own.
    pub(crate) fn restore(&mut self, extent: &'static Extent) {
        let len = extent.pages.get() * PAGE;
        (self.state.regions).insert(Region::new(extent.start.get(), len, extent.pool.get()));
        extent.starts_region.set(true);
        extent.ends_region.set(true);
        self.map.set_ends(extent);
    }

    /// Unmaps one piece of free address space, short enough to hold the lock for.
    pub(crate) fn unmap_step(&mut self, how: Yield) -> Option<()> {
        let ends = (self.state.regions.iter()).map(|region| self.last_extent(region));
        let holes = (self.state.pools.iter()).filter_map(|pool| pool.cold.longest());
        let (free, pages) = ends
            .chain(holes)
            .find_map(|free| self.unmappable(free, how))?;
        self.reserve_descriptors(2)?;
        let warm = free.role.get() == Role::Warm;
        let piece = self.carve(free, pages);
        self.withdraw_advice(piece.page_range());
        // SAFETY: the pages are free, and leave the heap below.
        if !unsafe { self.os.unmap(piece.start.get(), piece.pages.get() * PAGE) } {
            self.coalesce(piece, warm);
            return None;
        }
        self.excise(piece);
        self.state.metadata.recycle(piece);
        self.note_use();
        Some(())
    }

    /// The pages of an extent to unmap next: its last ones, so that the rest then ends a region.
    fn unmappable(
        &self,
        free: &'static Extent,
        how: Yield,
    ) -> Option<(&'static Extent, core::ops::Range<usize>)> {
        let is_in_reach = free.role.get() == Role::Cold || how == Yield::Utmost && free.is_free();
        is_in_reach.then_some(())?;
        let (unit, least_hole) = match how {
            Yield::Spare => (FRAME, UNMAP_STEP),
            Yield::Utmost => (MAP_GRANULE / PAGE, FRAME / 2),
        };
        let mut pages = free.page_range();
        if !free.ends_region.get() {
            let may_split =
                self.os.can_split_mappings() && self.state.regions.has_room(how == Yield::Utmost);
            (may_split && pages.len() >= least_hole).then_some(())?;
            pages.end = pages.end / unit * unit;
        }
        let step = match free.dirty.get() {
            ..DISCARD_STEP => UNMAP_STEP,
            _ => DISCARD_STEP,
        };
        if !free.starts_region.get() || pages.len() > step {
            pages.start = (pages.start.max(pages.end.saturating_sub(step))).next_multiple_of(unit);
        }
        (!pages.is_empty()).then_some((free, pages))
    }
}
