//! The units in which the heap counts.

use crate::os::HUGE_PAGE;
use core::ops::Range;
use core::ptr::NonNull;

/// The unit of extents. The kernel's pages may be larger.
pub(crate) const PAGE: usize = 4096;

/// The pages of a frame, which is the aligned run that one huge page would cover.
pub(crate) const FRAME: usize = HUGE_PAGE / PAGE;

/// From this many pages on, keeping memory that the program may never use costs more than faulting
/// it in again: dirty runs are discarded, not cleared, and a copy discards its source.
pub(crate) const VAST: usize = (32 << 20) / PAGE;

/// The page heap has two sets of regions, which share no free pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pool {
    /// For what the program is expected to fill.
    Dense,
    Sparse,
}

impl Pool {
    pub(crate) const ALL: [Self; 2] = [Self::Dense, Self::Sparse];
    pub(crate) const COUNT: usize = Self::ALL.len();
}

/// The start of a block of memory.
pub(crate) type Block = NonNull<u8>;

/// The most pages in one system call, which stalls other threads' `mmap` while it runs.
pub(crate) const DISCARD_STEP: usize = (8 << 20) / PAGE;

/// Each shard has a bit in a mask.
pub(crate) const MAX_SHARDS: usize = u64::BITS as usize;

/// The frames that lie wholly within `pages`.
pub(crate) fn frames_within(pages: Range<usize>) -> Range<usize> {
    pages.start.div_ceil(FRAME)..pages.end / FRAME
}

pub(crate) fn frames_touching(pages: Range<usize>) -> Range<usize> {
    pages.start / FRAME..pages.end.div_ceil(FRAME)
}

pub(crate) fn pages_of(frames: Range<usize>) -> Range<usize> {
    frames.start * FRAME..frames.end * FRAME
}

pub(crate) fn pages_for(size: usize) -> usize {
    size.div_ceil(PAGE).max(1)
}

pub(crate) fn addresses(pages: Range<usize>) -> Range<usize> {
    pages.start * PAGE..pages.end * PAGE
}
