//! What a pointer points to, for callers that cannot or do not trust a `Layout`.

use super::Heap;
use super::parts::extent::Role;
use super::parts::units::Block;
#[cfg(any(feature = "checked", feature = "malloc"))]
use super::parts::units::PAGE;
use crate::os::Memory;
#[cfg(any(feature = "checked", feature = "malloc"))]
use crate::size_class::Class;

#[cfg(any(feature = "checked", feature = "malloc"))]
impl<M: Memory> Heap<M> {
    /// The class of the span that `address` lies in, if it lies in one. It reads one byte a page.
    #[inline(always)]
    pub(crate) fn class_at(&self, address: usize) -> Option<Class> {
        self.map.class(address / PAGE)
    }

    /// Like [`large_size`](Self::large_size), for any address at any time.
    #[cfg(feature = "checked")]
    pub(crate) fn large_size_of_any(&self, block: Block) -> Option<usize> {
        let _pages = self.pages();
        // SAFETY: the page lock is held.
        unsafe { self.large_size(block) }
    }

    /// The usable size of the live large block that starts at `block`, if one does.
    ///
    /// # Safety
    /// The caller owns a block there, or holds the page lock. Otherwise the entry may be stale, and
    /// another thread may be changing its descriptor.
    pub(crate) unsafe fn large_size(&self, block: Block) -> Option<usize> {
        let extent = self.map.extent_if_any(block.addr().get() / PAGE)?;
        let is_block =
            extent.role.get() == Role::Large && extent.start.get() == block && !extent.is_stashed();
        is_block.then(|| extent.usable_pages() * PAGE)
    }
}

/// Where an address lies that starts no block.
#[cfg(feature = "checked")]
pub(crate) enum Stray {
    InsideBlock,
    InFreeMemory,
    Outside,
}

#[cfg(feature = "checked")]
impl<M: Memory> Heap<M> {
    /// Whether `block`, which lies in a span of `class`, is the start of one of its blocks.
    #[inline]
    pub(crate) fn starts_block(&self, block: Block, class: Class) -> bool {
        let start = self.extent_of(block).start.get().addr().get();
        super::parts::span::Shape::of(class).starts_block(block.addr().get().wrapping_sub(start))
    }

    /// Walks the whole heap, so it is for explaining a fault.
    pub(crate) fn locate_stray(&self, address: usize) -> Stray {
        let pages = self.pages();
        let mut extents = pages.extents();
        match extents.find(|extent| extent.page_range().contains(&(address / PAGE))) {
            Some(extent)
                if matches!(extent.role.get(), Role::Large | Role::Span)
                    && !extent.is_stashed() =>
            {
                Stray::InsideBlock
            }
            Some(_) => Stray::InFreeMemory,
            None => Stray::Outside,
        }
    }
}

#[cfg(feature = "profile")]
impl<M: Memory> Heap<M> {
    /// Replaces the pointer kept with `block` if that is a large block, and returns the old one.
    ///
    /// # Safety
    /// `block` is live, and the caller's.
    pub(crate) unsafe fn swap_note(&self, block: Block, note: Option<Block>) -> Option<Block> {
        let extent = self.extent_of(block);
        (extent.role.get() == Role::Large).then(|| extent.note.replace(note))?
    }
}
