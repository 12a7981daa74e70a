//! The address space that the heap has mapped, and whether it is on huge pages.

use super::page_map::PageMap;
use super::{HUGE_PAGE, PAGE};
use crate::os::{MAP_GRANULE, Memory};
use core::ops::Range;
use core::ptr::NonNull;

/// Each region adds a quarter to the heap where it can, so these outlast any address space.
const MAX_REGIONS: usize = 256;
const MIN_STEP: usize = 4 << 20;

/// A mapping that grows and shrinks at its end. Extents tile it, and never cross into another.
#[derive(Clone, Copy)]
pub(super) struct Region {
    pub(super) start: NonNull<u8>,
    pub(super) len: usize,
}

impl Region {
    pub(super) fn page_range(&self) -> Range<usize> {
        let first = self.start.addr().get() / PAGE;
        first..first + self.len / PAGE
    }

    fn end(&self) -> NonNull<u8> {
        // SAFETY: one past the end of the mapping.
        unsafe { self.start.add(self.len) }
    }
}

pub(super) struct Regions {
    table: [Option<Region>; MAX_REGIONS],
    /// The newest region: the one that is extended.
    pub(super) current: u8,
    pub(super) mapped: usize,
    /// What the page map has mapped to describe the regions.
    pub(super) map_bytes: usize,
    pub(super) huge: bool,
}

// SAFETY: the mappings belong to this value alone.
unsafe impl Send for Regions {}

impl Regions {
    pub(super) const fn new() -> Self {
        Self {
            table: [None; MAX_REGIONS],
            current: 0,
            mapped: 0,
            map_bytes: 0,
            huge: false,
        }
    }

    pub(super) fn get(&self, id: u8) -> Option<Region> {
        self.table[usize::from(id)]
    }

    pub(super) fn page_range(&self, id: u8) -> Range<usize> {
        self.get(id).map_or(0..0, |region| region.page_range())
    }

    /// The lengths to try for a need of `pages`: a generous step, then little more than the need.
    fn steps(&self, pages: usize) -> impl Iterator<Item = usize> + use<> {
        let need = pages.saturating_mul(PAGE);
        let generous = need.max(self.mapped / 4).max(MIN_STEP);
        let steps = [
            (generous, HUGE_PAGE),
            (need, HUGE_PAGE),
            (need, MAP_GRANULE),
        ];
        (steps.into_iter()).filter_map(|(len, unit)| len.checked_next_multiple_of(unit))
    }

    /// Lengthens the current region by at least `pages`, and returns the new part.
    pub(super) fn extend(
        &mut self,
        os: &impl Memory,
        map: &PageMap,
        pages: usize,
    ) -> Option<Region> {
        let mut region = self.get(self.current)?;
        let start = region.end();
        let added = self.steps(pages).find_map(|len| {
            os.extend(start, len).then_some(())?;
            self.admit(os, map, Region { start, len })
        })?;
        region.len += added.len;
        self.table[usize::from(self.current)] = Some(region);
        Some(added)
    }

    /// Maps a new current region of at least `pages`.
    pub(super) fn add(&mut self, os: &impl Memory, map: &PageMap, pages: usize) -> Option<Region> {
        let id = self.table.iter().position(Option::is_none)?;
        let region = self.steps(pages).find_map(|len| {
            let start = os.map_extensible(len)?;
            self.admit(os, map, Region { start, len })
        })?;
        self.table[id] = Some(region);
        self.current = id as u8;
        Some(region)
    }

    /// Readies freshly mapped memory for use, or unmaps it again.
    fn admit(&mut self, os: &impl Memory, map: &PageMap, fresh: Region) -> Option<Region> {
        if !map.cover(os, fresh.page_range(), &mut self.map_bytes) {
            // SAFETY: nothing has used the memory.
            unsafe { os.unmap(fresh.start, fresh.len) };
            return None;
        }
        os.advise_huge(fresh.start, fresh.len, self.huge);
        self.mapped += fresh.len;
        Some(fresh)
    }

    /// Unmaps the last `len` bytes of a region: a whole number of kernel pages.
    ///
    /// # Safety
    /// Nothing in that range is in use, and if this succeeds the caller forgets its extents.
    pub(super) unsafe fn truncate(&mut self, os: &impl Memory, id: u8, len: usize) -> bool {
        let Some(mut region) = self.get(id) else {
            return false;
        };
        region.len -= len;
        // SAFETY: the caller gives up the range.
        let unmapped = unsafe { os.unmap(region.end(), len) };
        if unmapped {
            self.table[usize::from(id)] = (region.len > 0).then_some(region);
            self.mapped -= len;
        }
        unmapped
    }

    /// Switches every region at once: advice on parts would split the kernel's mappings.
    pub(super) fn set_huge(&mut self, os: &impl Memory, huge: bool) {
        self.huge = huge;
        for region in self.table.iter().flatten() {
            os.advise_huge(region.start, region.len, huge);
        }
        // The oldest blocks are often the hottest, and would otherwise stay on small pages.
        if let Some(first) = self.table[0].filter(|_| huge) {
            os.collapse(first.start, first.len.min(MIN_STEP));
        }
    }
}
