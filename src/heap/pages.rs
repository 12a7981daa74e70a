//! The page heap: hands out extents, and splits and coalesces free ones.
//!
//! Invariants: extents tile each region, and no two free ones are neighbours. A free extent is in
//! the `warm` or the `cold` bins, as its role says; a warm one has a dirty page.

use super::PAGE;
use super::extent::{Extent, Role};
use super::free_extents::FreeExtents;
use super::huge::HugePolicy;
use super::limit::Pressure;
use super::metadata::Metadata;
use super::page_map::PageMap;
use super::regions::{Region, Regions};
use crate::lock::Guard;
use crate::os::Memory;
use core::ops::Range;

/// How many extents that may be too short are looked at before a longer one is split.
const FIT_TRIES: usize = 4;

/// What the page lock guards. Counts are in pages.
pub(super) struct PageState {
    pub(super) warm: FreeExtents,
    pub(super) cold: FreeExtents,
    pub(super) regions: Regions,
    pub(super) metadata: Metadata,
    /// Pages of spans and large blocks.
    pub(super) in_use: usize,
    pub(super) in_spans: usize,
    /// The fewest warm dirty pages since the last purge: so many were never needed.
    pub(super) unneeded: usize,
    pub(super) huge: HugePolicy,
    pub(super) growth_until_levy: usize,
    pub(super) limit: Option<usize>,
    /// The most that were ever occupied.
    pub(super) peak: usize,
    /// Discarded pages inside spans.
    pub(super) hollow: usize,
}

impl PageState {
    pub(super) const fn new() -> Self {
        Self {
            warm: FreeExtents::new(),
            cold: FreeExtents::new(),
            regions: Regions::new(),
            metadata: Metadata::new(),
            in_use: 0,
            in_spans: 0,
            unneeded: 0,
            huge: HugePolicy::new(),
            growth_until_levy: 0,
            limit: None,
            peak: 0,
            hollow: 0,
        }
    }

    /// An estimate of the pages that the program has touched and the heap still holds.
    pub(super) fn touched(&self) -> usize {
        (self.occupied() + self.warm.dirty).saturating_sub(self.huge.first_spans)
    }

    fn bins(&mut self, role: Role) -> &mut FreeExtents {
        match role {
            Role::Warm => &mut self.warm,
            _ => &mut self.cold,
        }
    }
}

/// The page heap, locked.
pub(super) struct Pages<'a, M> {
    pub(super) os: &'a M,
    pub(super) map: &'a PageMap,
    pub(super) pressure: &'a Pressure,
    pub(super) state: Guard<'a, PageState>,
}

impl<M: Memory> Pages<'_, M> {
    /// Takes `pages` at a multiple of `align` bytes, from dirty memory if it can.
    pub(super) fn allocate(
        &mut self,
        pages: usize,
        align: usize,
        role: Role,
    ) -> Option<&'static Extent> {
        self.state.has_room_for(pages).then_some(())?;
        // For growth, and for what is left over on each side.
        self.state.metadata.reserve_descriptors(self.os, 3)?;
        let mut extent = match self.find(pages, align, FIT_TRIES) {
            Some(extent) => extent,
            None => self.grow_for(pages, align)?,
        };
        let warm = self.unlist(extent);
        let padding = extent.pages_before_aligned(align);
        if padding > 0 {
            let aligned = self.split(extent, padding);
            self.list(extent, warm);
            extent = aligned;
        }
        self.claim(extent, pages, warm);
        extent.role.set(role);
        if role == Role::Span {
            self.state.in_spans += pages;
        }
        if extent.dirty.get() < pages {
            if role == Role::Large {
                self.note_fresh_block(extent);
            }
            self.review_huge_pages();
        }
        Some(extent)
    }

    pub(super) fn has_dirty_room(&self, pages: usize, align: usize) -> bool {
        let fit = self.state.warm.find(pages, align, FIT_TRIES);
        fit.is_some_and(|extent| extent.dirty.get() >= pages)
    }

    fn find(&self, pages: usize, align: usize, tries: usize) -> Option<&'static Extent> {
        let warm = self.state.warm.find(pages, align, tries);
        warm.or_else(|| self.state.cold.find(pages, align, tries))
    }

    /// Counts the first `pages` of an unlisted extent as in use, and lists the rest again.
    fn claim(&mut self, extent: &'static Extent, pages: usize, warm: bool) {
        if extent.pages.get() > pages {
            let rest = self.split(extent, pages);
            self.list(rest, warm);
        }
        self.state.in_use += pages;
        self.note_use();
    }

    /// Maps more memory, and returns a free extent that fits.
    #[cold]
    fn grow_for(&mut self, pages: usize, align: usize) -> Option<&'static Extent> {
        let padded = pages + (align - 1) / PAGE;
        self.extend_free_end(padded)
            .or_else(|| {
                let region = self.state.regions.add(self.os, self.map, padded)?;
                Some(self.free_fresh(region))
            })
            .or_else(|| self.find(pages, align, usize::MAX))
    }

    /// Makes the current region end in a free extent of at least `pages`.
    fn extend_free_end(&mut self, pages: usize) -> Option<&'static Extent> {
        let end = self.free_end(self.state.regions.current);
        let missing = pages.saturating_sub(end.map_or(0, |end| end.pages.get()));
        if missing == 0 {
            return end;
        }
        let added = self.state.regions.extend(self.os, self.map, missing)?;
        Some(self.free_fresh(added))
    }

    /// The last extent of a region, if it is free.
    pub(super) fn free_end(&self, region: u8) -> Option<&'static Extent> {
        let last = self.state.regions.page_range(region).next_back()?;
        Some(self.map.extent(last)).filter(|extent| extent.is_free())
    }

    fn free_fresh(&mut self, fresh: Region) -> &'static Extent {
        let extent = self.state.metadata.descriptor();
        extent.start.set(fresh.start);
        extent.pages.set(fresh.len / PAGE);
        extent.dirty.set(0);
        extent.region.set(self.state.regions.current);
        self.coalesce(extent, false)
    }

    /// Frees a span or a large block.
    pub(super) fn release(&mut self, extent: &'static Extent) {
        self.detach(extent);
        self.coalesce(extent, true);
        self.note_use();
    }

    /// Counts an extent that was in use as free and dirty, but leaves it with the caller.
    pub(super) fn detach(&mut self, extent: &'static Extent) {
        self.map.mark(extent.page_range(), true);
        extent.dirty.set(extent.pages.get());
        if extent.role.replace(Role::Detached) == Role::Span {
            self.state.in_spans -= extent.pages.get();
            self.state.hollow -= extent.blocks.hollow_pages();
        }
        self.state.in_use -= extent.pages.get();
    }

    /// Lengthens a large block to `pages` in place, if the memory after it is free.
    pub(super) fn lengthen(&mut self, extent: &'static Extent, pages: usize) -> Option<()> {
        self.state.metadata.reserve_descriptors(self.os, 2)?;
        let extra = pages - extent.pages.get();
        self.state.has_room_for(extra).then_some(())?;
        let next = self.free_after(extent);
        let next = match next.filter(|next| next.pages.get() >= extra) {
            Some(next) => next,
            None => {
                let current = self.state.regions.current;
                let reach = next.unwrap_or(extent).page_range().end;
                let at_end = extent.region.get() == current
                    && reach == self.state.regions.page_range(current).end;
                at_end.then(|| self.extend_free_end(extra))??
            }
        };
        let warm = self.unlist(next);
        self.claim(next, extra, warm);
        self.review_huge_pages();
        self.state.metadata.recycle(next);
        extent.pages.set(pages);
        self.map.set_ends(extent);
        Some(())
    }

    /// Frees all but the first `pages` of a large block. Short of memory, it stays as it is.
    pub(super) fn shorten(&mut self, extent: &'static Extent, pages: usize) {
        if (self.state.metadata.reserve_descriptors(self.os, 1)).is_some() {
            extent.dirty.set(0);
            let rest = self.split(extent, pages);
            self.release(rest);
        }
    }

    /// Cuts an unlisted extent after `pages`, and returns the rest. Takes a reserved descriptor.
    pub(super) fn split(&mut self, extent: &'static Extent, pages: usize) -> &'static Extent {
        let all = extent.page_range();
        let cut = all.start + pages;
        let dirty = match extent.dirty.get() {
            0 => 0,
            dirty if dirty == all.len() => pages,
            _ => self.map.count_dirty(all.start..cut),
        };
        let rest = self.state.metadata.descriptor();
        rest.start.set(extent.page(cut));
        rest.pages.set(all.end - cut);
        rest.dirty.set(extent.dirty.replace(dirty) - dirty);
        rest.region.set(extent.region.get());
        rest.role.set(Role::Detached);
        extent.pages.set(pages);
        self.map.set(cut - 1, extent);
        self.map.set_ends(rest);
        rest
    }

    fn free_after(&self, extent: &Extent) -> Option<&'static Extent> {
        self.free_at(extent.region.get(), extent.page_range().end)
    }

    fn free_at(&self, region: u8, page: usize) -> Option<&'static Extent> {
        let inside = self.state.regions.page_range(region).contains(&page);
        (inside.then(|| self.map.extent(page))).filter(|extent| extent.is_free())
    }

    /// Lists an unlisted extent as free, merged with its free neighbours.
    pub(super) fn coalesce(&mut self, extent: &'static Extent, warm: bool) -> &'static Extent {
        let mut warm = warm;
        let before = self.free_at(extent.region.get(), extent.page_range().start - 1);
        for neighbour in [before, self.free_after(extent)].into_iter().flatten() {
            warm |= self.unlist(neighbour);
            extent
                .start
                .update(|start| start.min(neighbour.start.get()));
            extent.pages.update(|pages| pages + neighbour.pages.get());
            extent.dirty.update(|dirty| dirty + neighbour.dirty.get());
            self.state.metadata.recycle(neighbour);
        }
        self.map.set_ends(extent);
        self.list(extent, warm);
        extent
    }

    /// Lists an extent that has no free neighbour.
    pub(super) fn list(&mut self, extent: &'static Extent, warm: bool) {
        let warm = warm && extent.dirty.get() > 0;
        let role = if warm { Role::Warm } else { Role::Cold };
        extent.role.set(role);
        self.state.bins(role).insert(extent);
    }

    /// Takes a free extent out of its bins, and tells whether it was warm.
    pub(super) fn unlist(&mut self, extent: &'static Extent) -> bool {
        let role = extent.role.replace(Role::Detached);
        self.state.bins(role).remove(extent);
        role == Role::Warm
    }

    /// Records that `pages` of an unlisted extent now read as zeros.
    pub(super) fn mark_clean(&mut self, extent: &Extent, pages: Range<usize>) {
        let cleaned = self.map.count_dirty(pages.clone());
        extent.dirty.update(|dirty| dirty - cleaned);
        self.map.mark(pages, false);
    }
}
