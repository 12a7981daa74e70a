//! The address space that the heap has mapped.

use super::page_map::PageMap;
use super::units::{PAGE, Pool, addresses};
use crate::os::{HUGE_PAGE, MAP_GRANULE, Memory};
use core::ops::Range;
use core::ptr::NonNull;

/// Each growth adds a quarter to the heap where it can, so half of these outlast any address space.
const MAX_REGIONS: usize = 256;
const MIN_STEP: usize = 4 << 20;

/// A mapping that grows and shrinks at its end. Extents tile it, and never cross into another.
///
/// It counts as one allocation that grows in place, so all pointers into it derive from `start`.
#[derive(Clone, Copy)]
pub(crate) struct Region {
    pub(crate) start: NonNull<u8>,
    pub(crate) len: usize,
    pub(crate) pool: Pool,
    /// Whether something that is not the heap's lies behind it.
    is_hemmed_in: bool,
}

impl Region {
    pub(crate) fn new(start: NonNull<u8>, len: usize, pool: Pool) -> Self {
        Self {
            start,
            len,
            pool,
            is_hemmed_in: false,
        }
    }

    pub(crate) fn page_range(&self) -> Range<usize> {
        let first = self.start.addr().get() / PAGE;
        first..first + self.len / PAGE
    }

    /// A region may be longer than a pointer's offset can be.
    pub(crate) fn at(&self, offset: usize) -> NonNull<u8> {
        self.start.map_addr(|start| start.saturating_add(offset))
    }
}

/// Invariant: the first `count` entries are set, and ascend by address.
pub(crate) struct Regions {
    table: [Option<Region>; MAX_REGIONS],
    count: usize,
    /// The page at which each pool's lane starts.
    lanes: [Option<usize>; Pool::COUNT],
    pub(crate) mapped: usize,
    /// What the page map has mapped to describe the regions.
    pub(crate) map_bytes: usize,
}

// SAFETY: the mappings belong to this value alone.
unsafe impl Send for Regions {}

impl Regions {
    pub(crate) const fn new() -> Self {
        Self {
            table: [None; MAX_REGIONS],
            count: 0,
            lanes: [None; Pool::COUNT],
            mapped: 0,
            map_bytes: 0,
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Region> + Clone {
        self.table[..self.count].iter().flatten()
    }

    pub(crate) fn get(&self, index: usize) -> Option<Region> {
        *self.table.get(index)?
    }

    /// The index of the region that holds `page`, or else of the next one.
    pub(crate) fn index_of(&self, page: usize) -> usize {
        let is_below = |region: Region| region.page_range().end <= page;
        self.table[..self.count].partition_point(|region| region.is_some_and(is_below))
    }

    /// Whether there is room for a region that is only a convenience, or else one that is needed.
    pub(crate) fn has_room(&self, is_needed: bool) -> bool {
        self.count < MAX_REGIONS / if is_needed { 2 } else { 4 }
    }

    /// The lengths to try for a need of `pages`: a generous step, then little more than the need.
    fn steps(&self, pages: usize, room: usize) -> impl Iterator<Item = usize> + use<> {
        let need = pages.saturating_mul(PAGE);
        let generous = (self.mapped / 4).max(MIN_STEP).min(room).max(need);
        let steps = [
            (generous, HUGE_PAGE),
            (need, HUGE_PAGE),
            (need, MAP_GRANULE),
        ];
        let steps = steps.map(|(len, unit)| len.checked_next_multiple_of(unit));
        steps.into_iter().flatten().filter(move |&len| len <= room)
    }

    /// Lengthens a region by at least `pages`, and returns the new part.
    pub(crate) fn extend(
        &mut self,
        os: &impl Memory,
        map: &PageMap,
        index: usize,
        pages: usize,
    ) -> Option<Region> {
        let mut region = self.get(index).filter(|region| !region.is_hemmed_in)?;
        let (start, next) = (region.at(region.len), self.get(index + 1));
        let room = next.map_or(usize::MAX, |next| next.start.addr().get()) - start.addr().get();
        let added = self.steps(pages, room).find_map(|len| {
            os.extend(start, len).then_some(())?;
            self.admit(os, map, Region::new(start, len, region.pool))
        })?;
        region.len += added.len;
        self.mapped += added.len;
        self.table[index] = Some(region);
        Some(added)
    }

    /// Whether a new region of `pages` fits below all others of its pool. Growing there first keeps
    /// the heap from wandering upward, which would take ever more of the page map.
    pub(crate) fn has_gap_at_lane(&self, pool: Pool, pages: usize) -> bool {
        let gap = |lane: usize| {
            let first = self.get(self.index_of(lane))?.page_range().start;
            Some(first.saturating_sub(lane))
        };
        (self.lanes[pool as usize].and_then(gap)).is_some_and(|gap| gap >= pages + MIN_STEP / PAGE)
    }

    /// Maps a new region of at least `pages`, at the start of its pool's lane if that is vacant.
    pub(crate) fn add(
        &mut self,
        os: &impl Memory,
        map: &PageMap,
        pool: Pool,
        pages: usize,
    ) -> Option<Region> {
        (self.count < MAX_REGIONS).then_some(())?;
        let lane = self.lanes[pool as usize];
        let room = (lane.filter(|_| self.has_gap_at_lane(pool, pages))).and_then(|lane| {
            Some((self.get(self.index_of(lane))?.page_range().start - lane) * PAGE)
        });
        let region = self
            .steps(pages, room.unwrap_or(usize::MAX))
            .find_map(|len| {
                let start = os.map_extensible(len, pool as usize)?;
                self.admit(os, map, Region::new(start, len, pool))
            })?;
        // If the kernel put it elsewhere, the lane is taken, and starts there from now on.
        if lane.is_none() || room.is_some() {
            self.lanes[pool as usize] = Some(region.page_range().start);
        }
        self.insert(region);
        Some(region)
    }

    /// Notes that no region of `pool` could be extended by `pages`, though there was memory.
    pub(crate) fn hem_in(&mut self, pool: Pool, pages: usize, except: Region) {
        for index in 0..self.count {
            let next = self.get(index + 1).map(|next| next.page_range().start);
            if let Some(region) = &mut self.table[index] {
                let had_room = next.is_none_or(|next| next - region.page_range().end > 2 * pages);
                region.is_hemmed_in |=
                    region.pool == pool && had_room && region.start != except.start;
            }
        }
    }

    /// Readies freshly mapped memory for use, or unmaps it again.
    fn admit(&mut self, os: &impl Memory, map: &PageMap, fresh: Region) -> Option<Region> {
        if !map.cover(os, fresh.page_range(), &mut self.map_bytes) {
            // SAFETY: nothing has used the memory.
            unsafe { os.unmap(fresh.start, fresh.len) };
            return None;
        }
        os.advise_huge(addresses(fresh.page_range()), false);
        Some(fresh)
    }

    /// Lists a mapping. The callers' checks for room leave half of the table for races among them.
    pub(crate) fn insert(&mut self, region: Region) {
        if self.count == MAX_REGIONS {
            crate::os::fatal("the heap has too many regions");
        }
        let index = self.index_of(region.page_range().start);
        self.table.copy_within(index..self.count, index + 1);
        self.table[index] = Some(region);
        self.count += 1;
        self.mapped += region.len;
    }

    /// Forgets `pages` of a region, which leaves up to two.
    pub(crate) fn remove(&mut self, pages: Range<usize>) {
        let index = self.index_of(pages.start);
        let Some(region) = self.get(index) else {
            return;
        };
        self.table.copy_within(index + 1..self.count, index);
        self.count -= 1;
        self.table[self.count] = None;
        self.mapped -= region.len;
        let all = region.page_range();
        for part in [all.start..pages.start, pages.end..all.end] {
            if !part.is_empty() {
                let start = region.at((part.start - all.start) * PAGE);
                self.insert(Region::new(start, part.len() * PAGE, region.pool));
            }
        }
    }
}
