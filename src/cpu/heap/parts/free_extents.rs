//! Free extents, binned by length.

use super::extent::{Extent, List};
use super::units::PAGE;
use crate::size_class::bins::{BIN_COUNT, Occupancy, bin_of, first_bin_fitting};

/// Invariant: an extent's length and dirty count do not change while it is in here.
pub(crate) struct FreeExtents {
    occupancy: Occupancy,
    bins: [List; BIN_COUNT],
    /// The dirty pages of all these extents.
    pub(crate) dirty: usize,
}

fn bin(extent: &Extent) -> usize {
    bin_of(extent.pages.get() as u64)
}

impl FreeExtents {
    pub(crate) const fn new() -> Self {
        Self {
            occupancy: Occupancy::new(),
            bins: [const { List::new() }; BIN_COUNT],
            dirty: 0,
        }
    }

    pub(crate) fn insert(&mut self, extent: &'static Extent) {
        let bin = bin(extent);
        self.bins[bin].push_front(extent);
        self.occupancy.set(bin);
        self.dirty += extent.dirty.get();
    }

    pub(crate) fn remove(&mut self, extent: &'static Extent) {
        let bin = bin(extent);
        self.bins[bin].remove(extent);
        if self.bins[bin].first().is_none() {
            self.occupancy.clear(bin);
        }
        self.dirty -= extent.dirty.get();
    }

    /// A short extent that holds `pages` at a multiple of `align` bytes. Tries at most `tries` of
    /// those that only may fit before one that must.
    pub(crate) fn find(&self, pages: usize, align: usize, tries: usize) -> Option<&'static Extent> {
        let sure = first_bin_fitting((pages + (align - 1) / PAGE) as u64);
        let mut bin = self.occupancy.first_from(bin_of(pages as u64))?;
        let mut tries = tries;
        while bin < sure && tries > 0 {
            for extent in self.bins[bin].iter().take(tries) {
                if extent.holds(pages, align) {
                    return Some(extent);
                }
                tries -= 1;
            }
            bin = self.occupancy.first_from(bin + 1)?;
        }
        self.bins[self.occupancy.first_from(sure)?].first()
    }

    /// The first `tries` extents of each bin that may have `pages`, from the shortest on.
    pub(crate) fn candidates(
        &self,
        pages: usize,
        tries: usize,
    ) -> impl Iterator<Item = &'static Extent> {
        let first = self.occupancy.first_from(bin_of(pages as u64));
        let bins = core::iter::successors(first, |bin| self.occupancy.first_from(bin + 1));
        bins.flat_map(move |bin| self.bins[bin].iter().take(tries))
    }

    /// One of the longest extents.
    pub(crate) fn longest(&self) -> Option<&'static Extent> {
        self.bins[self.occupancy.last()?].first()
    }

    /// One of the longest extents that are not exempt.
    pub(crate) fn longest_but(
        &self,
        is_exempt: impl Fn(&Extent) -> bool,
    ) -> Option<&'static Extent> {
        let bins = self.bins[..=self.occupancy.last()?].iter().rev();
        (bins.flat_map(List::iter)).find(|extent| !is_exempt(extent))
    }

    /// One of the longest extents that have lain idle for over `ticks`. In its bin such a one is the
    /// oldest, or what a purge has just left of that.
    pub(crate) fn longest_idle(&self, now: u32, ticks: usize) -> Option<&'static Extent> {
        let bins = self.bins[..=self.occupancy.last()?].iter().rev();
        let mut ends = bins.flat_map(|bin| [bin.first(), bin.last()]).flatten();
        ends.find(|extent| (extent.idle_ticks(now)).is_some_and(|idle| idle as usize > ticks))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static Extent> {
        self.bins.iter().flat_map(List::iter)
    }
}
