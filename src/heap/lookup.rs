//! What a pointer points to, for callers that free without a size.

use super::extent::Role;
use super::{Block, Heap, PAGE};
use crate::os::Memory;
use crate::size_class::Class;

impl<M: Memory> Heap<M> {
    /// The class of the span that `address` lies in, if it lies in one. It reads one byte a page.
    #[inline(always)]
    pub(crate) fn class_at(&self, address: usize) -> Option<Class> {
        self.map.class(address / PAGE)
    }

    /// The usable size of the live large block that starts at `block`, if one does.
    pub(crate) fn large_size(&self, block: Block) -> Option<usize> {
        // The entry may be stale, and its descriptor in use for something else.
        let _pages = self.pages();
        let extent = self.map.extent_if_any(block.addr().get() / PAGE)?;
        let is_block = extent.role.get() == Role::Large && extent.start.get() == block;
        is_block.then(|| extent.pages.get() * PAGE)
    }
}
