//! From a page number to its extent, to whether the page is dirty, and to its frame's flags.
//!
//! Invariants: the first and last page of every extent, and every page of a span, map to its
//! descriptor; other entries may be stale. A free page that is not marked dirty reads as zeros. The
//! marks of an extent in use stay as they were when it was free.
//!
//! Writers hold the page lock. Readers ask only about memory that they own, and came by it through a
//! lock, so relaxed accesses suffice.

use super::extent::Extent;
use super::units::{FRAME, PAGE};
use crate::os::{MAP_GRANULE, Memory, fatal};
#[cfg(any(feature = "checked", feature = "malloc"))]
use crate::size_class::Class;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicUsize};

/// The map covers addresses below two to this power.
const ADDRESS_BITS: u32 = if usize::BITS < 48 { usize::BITS } else { 48 };
const LEAF_PAGES: usize = 1 << if usize::BITS < 48 { 15 } else { 19 };
const LEAVES: usize = (1 << (ADDRESS_BITS - PAGE.ilog2())) / LEAF_PAGES;
const WORD: usize = usize::BITS as usize;

#[cfg(test)]
thread_local! {
    pub(crate) static WORDS_VISITED: core::cell::Cell<u64> = const { core::cell::Cell::new(0) };
}

/// Valid when zeroed. Only the parts in use become resident.
#[repr(C)]
struct Leaf {
    extents: [AtomicPtr<Extent>; LEAF_PAGES],
    dirty: [AtomicUsize; LEAF_PAGES / WORD],
    frames: [AtomicU8; LEAF_PAGES / FRAME],
    /// For a page of a span its class plus one, and else zero.
    #[cfg(any(feature = "checked", feature = "malloc"))]
    classes: [AtomicU8; LEAF_PAGES],
}

pub(crate) struct PageMap {
    leaves: [AtomicPtr<Leaf>; LEAVES],
}

impl PageMap {
    pub(crate) const fn new() -> Self {
        Self {
            leaves: [const { AtomicPtr::new(ptr::null_mut()) }; LEAVES],
        }
    }

    /// Makes room for the entries of `pages`, and adds what that took to `mapped`.
    pub(crate) fn cover(&self, os: &impl Memory, pages: Range<usize>, mapped: &mut usize) -> bool {
        let needed = pages.start / LEAF_PAGES..pages.end.div_ceil(LEAF_PAGES);
        let len = size_of::<Leaf>().next_multiple_of(MAP_GRANULE);
        self.leaves.get(needed).is_some_and(|slots| {
            let mut missing = slots.iter().filter(|slot| slot.load(Relaxed).is_null());
            missing.all(|slot| {
                let leaf = os.map(len).inspect(|&leaf| {
                    os.advise_huge(leaf.addr().get()..leaf.addr().get() + len, false);
                    slot.store(leaf.as_ptr().cast(), Release);
                    *mapped += len;
                });
                leaf.is_some()
            })
        })
    }

    #[inline(always)]
    fn leaf_if_mapped(&self, page: usize) -> Option<&Leaf> {
        // SAFETY: leaves are never unmapped.
        unsafe { self.leaves.get(page / LEAF_PAGES)?.load(Acquire).as_ref() }
    }

    #[inline]
    fn leaf(&self, page: usize) -> &Leaf {
        let leaf = self.leaves[page / LEAF_PAGES % LEAVES].load(Acquire);
        // SAFETY: leaves are never unmapped.
        unsafe { leaf.as_ref() }.unwrap_or_else(|| foreign_pointer())
    }

    /// The extent that `page` was last mapped to. [`Extent`] says which fields may be touched.
    #[inline]
    pub(crate) fn extent(&self, page: usize) -> &'static Extent {
        let extent = self.leaf(page).extents[page % LEAF_PAGES].load(Relaxed);
        // SAFETY: descriptors are never unmapped.
        unsafe { extent.as_ref() }.unwrap_or_else(|| foreign_pointer())
    }

    #[inline]
    pub(crate) fn set(&self, page: usize, extent: &'static Extent) {
        let extent = ptr::from_ref(extent).cast_mut();
        self.leaf(page).extents[page % LEAF_PAGES].store(extent, Relaxed);
    }

    pub(crate) fn set_ends(&self, extent: &'static Extent) {
        let pages = extent.page_range();
        self.set(pages.start, extent);
        self.set(pages.end - 1, extent);
    }

    /// Each word of dirty marks that `pages` touch: its first page, the word, and their bits in it.
    fn words(
        &self,
        pages: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (usize, &AtomicUsize, usize)> {
        let end = if pages.is_empty() {
            0
        } else {
            pages.end.div_ceil(WORD)
        };
        let words = pages.start / WORD..end;
        words.map(move |word| {
            #[cfg(test)]
            WORDS_VISITED.set(WORDS_VISITED.get() + 1);
            let first = word * WORD;
            let from_start = usize::MAX << pages.start.saturating_sub(first);
            let before_end = usize::MAX >> (first + WORD).saturating_sub(pages.end);
            let marks = &self.leaf(first).dirty[word % (LEAF_PAGES / WORD)];
            (first, marks, from_start & before_end)
        })
    }

    pub(crate) fn mark(&self, pages: Range<usize>, dirty: bool) {
        for (_, word, mask) in self.words(pages) {
            let others = word.load(Relaxed) & !mask;
            word.store(if dirty { others | mask } else { others }, Relaxed);
        }
    }

    pub(crate) fn count_dirty(&self, pages: Range<usize>) -> usize {
        let count = |(_, word, mask): (usize, &AtomicUsize, usize)| {
            (word.load(Relaxed) & mask).count_ones() as usize
        };
        self.words(pages).map(count).sum()
    }

    /// The first of `pages` whose mark differs from the bits of `flip`.
    fn find(&self, pages: Range<usize>, flip: usize) -> Option<usize> {
        self.words(pages).find_map(|(first, word, mask)| {
            let hits = (word.load(Relaxed) ^ flip) & mask;
            (hits != 0).then(|| first + hits.trailing_zeros() as usize)
        })
    }

    pub(crate) fn first_dirty(&self, pages: Range<usize>) -> Option<usize> {
        self.find(pages, 0)
    }

    pub(crate) fn last_dirty(&self, pages: Range<usize>) -> Option<usize> {
        self.words(pages).rev().find_map(|(first, word, mask)| {
            Some(first + (word.load(Relaxed) & mask).checked_ilog2()? as usize)
        })
    }

    pub(crate) fn first_dirty_run(&self, pages: Range<usize>) -> Option<Range<usize>> {
        let start = self.first_dirty(pages.clone())?;
        Some(start..self.find(start..pages.end, usize::MAX).unwrap_or(pages.end))
    }

    /// Any frame may be asked about. One outside the heap has no flags.
    pub(crate) fn frame_flags(&self, frame: usize) -> u8 {
        let leaf = (frame.checked_mul(FRAME)).and_then(|page| self.leaf_if_mapped(page));
        leaf.map_or(0, |leaf| {
            leaf.frames[frame % leaf.frames.len()].load(Relaxed)
        })
    }

    pub(crate) fn set_frame_flags(&self, frame: usize, flags: u8) {
        let frames = &self.leaf(frame * FRAME).frames;
        frames[frame % frames.len()].store(flags, Relaxed);
    }
}

/// Look-ups of any address at all, for callers that do not know a block's size.
#[cfg(any(feature = "checked", feature = "malloc"))]
impl PageMap {
    pub(crate) fn set_class(&self, pages: Range<usize>, class: Option<Class>) {
        let code = class.map_or(0, |class| class.index() as u8 + 1);
        pages.for_each(|page| self.leaf(page).classes[page % LEAF_PAGES].store(code, Relaxed));
    }

    #[inline(always)]
    pub(crate) fn class(&self, page: usize) -> Option<Class> {
        let code = self.leaf_if_mapped(page)?.classes[page % LEAF_PAGES].load(Relaxed);
        Class::at(usize::from(code).wrapping_sub(1))
    }

    /// Like [`extent`](Self::extent), but for a page that may never have been mapped.
    pub(crate) fn extent_if_any(&self, page: usize) -> Option<&'static Extent> {
        let extent = self.leaf_if_mapped(page)?.extents[page % LEAF_PAGES].load(Relaxed);
        // SAFETY: descriptors are never unmapped.
        unsafe { extent.as_ref() }
    }
}

#[cold]
fn foreign_pointer() -> ! {
    fatal("a freed pointer did not come from this allocator")
}
