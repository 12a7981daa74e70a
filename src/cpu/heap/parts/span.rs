//! Spans: extents cut into blocks of one class, with a bitmap of the free ones.
//!
//! Nothing here reads or writes a block, so free blocks may lie on discarded pages. Those are parked:
//! no refill takes them until the span is revived.

use super::units::{Block, PAGE};
use crate::size_class::{CLASS_COUNT, Class, SIZES};
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

const WORDS: usize = 16;
const MAX_BLOCKS: usize = WORDS * 64;
const USUAL_SPAN: usize = 64 * 1024;

/// Each page has a bit in a mask.
pub(crate) const MAX_SPAN_PAGES: usize = u32::BITS as usize;

/// A span that would have fewer blocks than this is twice as long.
const FEW_BLOCKS: usize = 8;

/// The shape of the spans of one class.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) size: usize,
    pub(crate) pages: usize,
    pub(crate) blocks: usize,
    /// 2³² / `size`, rounded up: exact for dividing the offset of a block.
    reciprocal: u64,
}

static SHAPES: [Shape; CLASS_COUNT] = {
    let mut shapes = [Shape::new(1); CLASS_COUNT];
    let mut index = 0;
    while index < CLASS_COUNT {
        shapes[index] = Shape::new(SIZES[index] as usize);
        index += 1;
    }
    shapes
};

impl Shape {
    const fn new(size: usize) -> Self {
        let blocks = match USUAL_SPAN / size {
            ..FEW_BLOCKS => 2 * USUAL_SPAN / size,
            MAX_BLOCKS.. => MAX_BLOCKS,
            blocks => blocks,
        };
        let pages = (blocks * size).div_ceil(PAGE);
        assert!(pages <= MAX_SPAN_PAGES);
        Self {
            size,
            pages,
            blocks,
            reciprocal: (1u64 << 32).div_ceil(size as u64),
        }
    }

    pub(crate) fn of(class: Class) -> &'static Self {
        &SHAPES[class.index()]
    }

    #[cfg(feature = "checked")]
    pub(crate) fn starts_block(&self, offset: usize) -> bool {
        offset < self.blocks * self.size && self.index_at(offset) * self.size == offset
    }

    /// The blocks that touch `pages`.
    fn blocks_on(&self, pages: Range<usize>) -> Range<usize> {
        pages.start * PAGE / self.size..(pages.end * PAGE).div_ceil(self.size).min(self.blocks)
    }

    fn index_at(&self, offset: usize) -> usize {
        ((offset as u64 * self.reciprocal) >> 32) as usize
    }
}

/// Which of its depot's lists a span is in. Refills draw on them in this order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Age {
    /// It was drawn on, or was full, since the last timed purge.
    Recent,
    Idle,
    /// No block has come back since its free pages were discarded.
    Swept,
    /// It has only parked blocks left.
    Hollow,
    /// It has none, and is in no list.
    Full,
}

/// The part of a descriptor that only spans use.
///
/// Invariants: `free` counts the bits of `bitmap`. `parked` counts the blocks that touch a `hollow`
/// page, which are not in use and have no bit set.
#[repr(C)]
pub(crate) struct Blocks {
    /// None while it is empty and in a stash. Atomic for the checker, which reads that of any span.
    class: AtomicU8,
    /// The owner. It changes only while the depots of both the old and the new one are locked.
    shard: AtomicU8,
    pub(crate) age: Cell<Age>,
    free: Cell<u16>,
    parked: Cell<u16>,
    /// A bit for each discarded page.
    hollow: Cell<u32>,
    /// For a free extent, the tick in which it last gained dirty pages. This would be padding.
    pub(crate) freed_in: Cell<u32>,
    bitmap: [Cell<u64>; WORDS],
}

impl Blocks {
    /// For a large block, the bytes that the program asked for, in whole pages. It has no use for the
    /// bitmap, and this belongs to its owner.
    #[inline]
    pub(crate) fn asked(&self) -> &Cell<u64> {
        &self.bitmap[0]
    }

    pub(crate) const fn new() -> Self {
        Self {
            class: AtomicU8::new(0),
            shard: AtomicU8::new(0),
            age: Cell::new(Age::Recent),
            free: Cell::new(0),
            parked: Cell::new(0),
            hollow: Cell::new(0),
            freed_in: Cell::new(0),
            bitmap: [const { Cell::new(0) }; WORDS],
        }
    }

    /// Makes every block free.
    pub(crate) fn reset(&self, shape: &Shape) {
        let blocks = shape.blocks;
        self.hollow.set(0);
        self.parked.set(0);
        self.free.set(blocks as u16);
        for (index, word) in self.bitmap.iter().enumerate() {
            let beyond = ((index + 1) * 64).saturating_sub(blocks);
            word.set(u64::MAX.unbounded_shr(beyond as u32));
        }
    }

    pub(crate) fn class(&self) -> Option<Class> {
        Class::at(self.class.load(Relaxed).into())
    }

    pub(crate) fn set_class(&self, class: Option<Class>) {
        let code = class.map_or(u8::MAX, |class| class.index() as u8);
        self.class.store(code, Relaxed);
    }

    pub(crate) fn shard(&self) -> usize {
        self.shard.load(Relaxed).into()
    }

    pub(crate) fn set_shard(&self, shard: usize) {
        self.shard.store(shard as u8, Relaxed);
    }

    pub(crate) fn free(&self) -> usize {
        self.free.get().into()
    }

    pub(crate) fn hollow_pages(&self) -> usize {
        match self.hollow.get() {
            0 => 0,
            hollow => hollow.count_ones() as usize,
        }
    }

    pub(crate) fn parked(&self) -> usize {
        self.parked.get().into()
    }

    /// Forgets the runs of discarded pages, counted from the start of the span as all pages are here.
    pub(crate) fn take_hollow_runs(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        runs(self.hollow.take())
    }

    /// Records that free pages were discarded, and parks the blocks that touch them.
    pub(crate) fn make_hollow(&self, shape: &Shape, pages: Range<usize>) {
        self.hollow
            .update(|hollow| hollow | page_mask(pages.clone()));
        for (word, mask) in self.words(shape.blocks_on(pages)) {
            let count = (word.replace(word.get() & !mask) & mask).count_ones() as u16;
            self.free.update(|free| free - count);
            self.parked.update(|parked| parked + count);
        }
    }

    /// Makes the parked blocks free again, and their pages count as resident.
    pub(crate) fn revive(&self, shape: &Shape) {
        let parked = self
            .take_hollow_runs()
            .flat_map(|run| self.words(shape.blocks_on(run)));
        parked.for_each(|(word, mask)| word.update(|word| word | mask));
        self.free.update(|free| free + self.parked.take());
    }

    /// Each word of the bitmap that `blocks` touch, and their bits in it.
    fn words(&self, blocks: Range<usize>) -> impl Iterator<Item = (&Cell<u64>, u64)> {
        (blocks.start / 64..blocks.end.div_ceil(64)).map(move |word| {
            let from_start = u64::MAX << blocks.start.saturating_sub(word * 64);
            let before_end = u64::MAX >> ((word + 1) * 64).saturating_sub(blocks.end);
            (&self.bitmap[word], from_start & before_end)
        })
    }

    pub(crate) fn is_free(&self, index: usize) -> bool {
        self.bitmap[index / 64].get() >> (index % 64) & 1 == 1
    }

    /// Flips the bit of one block, and nothing else. The heap checker marks blocks this way.
    pub(crate) fn toggle(&self, index: usize) {
        self.bitmap[index / 64].update(|word| word ^ 1 << (index % 64));
    }

    fn is_parked(&self, shape: &Shape, index: usize) -> bool {
        let pages = index * shape.size / PAGE..((index + 1) * shape.size).div_ceil(PAGE);
        self.hollow.get() & page_mask(pages) != 0
    }

    pub(crate) fn is_in_use(&self, shape: &Shape, index: usize) -> bool {
        !self.is_free(index) && !self.is_parked(shape, index)
    }

    /// The runs of pages that hold no block in use, unless they are discarded already. A run takes in
    /// discarded neighbours, as it may need them to make up a page of the kernel's.
    pub(crate) fn discardable(&self, shape: &Shape) -> impl Iterator<Item = Range<usize>> + use<> {
        let hollow = self.hollow.get();
        let is_vacant = |&page: &usize| {
            hollow >> page & 1 == 1
                || !(shape.blocks_on(page..page + 1)).any(|index| self.is_in_use(shape, index))
        };
        let vacant = (0..shape.pages).filter(is_vacant);
        runs(vacant.fold(0, |mask, page| mask | 1 << page))
            .filter(move |run| page_mask(run.clone()) & !hollow != 0)
    }

    pub(crate) fn is_consistent(&self, shape: &Shape) -> bool {
        let bits: u32 = self.bitmap.iter().map(|word| word.get().count_ones()).sum();
        let parked = (0..shape.blocks).filter(|&index| self.is_parked(shape, index));
        bits as usize == self.free()
            && (shape.blocks..MAX_BLOCKS).all(|index| !self.is_free(index))
            && (self.hollow.get() == 0 && self.parked() == 0
                || parked.clone().count() == self.parked()
                    && parked.into_iter().all(|index| !self.is_free(index)))
    }
}

/// The runs of pages whose bits are set.
fn runs(mut pages: u32) -> impl Iterator<Item = Range<usize>> {
    core::iter::from_fn(move || {
        let start = (pages != 0).then(|| pages.trailing_zeros() as usize)?;
        let run = start..start + (pages >> start).trailing_ones() as usize;
        pages &= !page_mask(run.clone());
        Some(run)
    })
}

/// The bits of a range of pages that is not empty.
fn page_mask(pages: Range<usize>) -> u32 {
    u32::MAX >> (u32::BITS as usize - pages.len()) << pages.start
}

impl Blocks {
    /// Fills `out` with the lowest free blocks, the lowest last: that is the order of a stack.
    /// The span begins at `start`. `out` is not empty, and no longer than it has free blocks.
    pub(crate) fn take(&self, start: Block, shape: &Shape, out: &mut [MaybeUninit<Block>]) {
        let size = shape.size;
        self.free.update(|free| free - out.len() as u16);
        let mut unfilled = out;
        for (word_index, word) in self.bitmap.iter().enumerate() {
            let mut bits = word.get();
            while bits != 0 && !unfilled.is_empty() {
                let first = bits.trailing_zeros() as usize;
                let run = ((bits >> first).trailing_ones() as usize).min(unfilled.len());
                let (rest, slots) = unfilled.split_at_mut(unfilled.len() - run);
                unfilled = rest;
                let end = (word_index * 64 + first + run) * size;
                for (index, slot) in slots.iter_mut().enumerate() {
                    // SAFETY: a bit of the bitmap stands for a block inside the span.
                    slot.write(unsafe { start.add(end - (index + 1) * size) });
                }
                bits &= !1 << (first + run - 1);
            }
            word.set(bits);
            if unfilled.is_empty() {
                break;
            }
        }
    }

    /// Marks the leading `blocks` free for as long as they lie in this span, and counts them.
    #[inline]
    pub(crate) fn put(&self, start: Block, shape: &Shape, blocks: &[Block]) -> usize {
        let start = start.addr().get();
        let len = shape.pages * PAGE;
        let mut count = 0;
        for block in blocks {
            let offset = block.addr().get().wrapping_sub(start);
            if offset >= len {
                break;
            }
            let index = shape.index_at(offset);
            self.bitmap[index / 64 % WORDS].update(|word| word | 1 << (index % 64));
            count += 1;
        }
        self.free.update(|free| free + count as u16);
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shapes_divide_exactly_and_waste_little() {
        for shape in Class::all().map(Shape::of) {
            assert!((0..shape.blocks).all(|index| shape.index_at(index * shape.size) == index));
            let len = shape.pages * PAGE;
            assert!(
                len - shape.blocks * shape.size <= len / 16,
                "{}",
                shape.size
            );
        }
        assert!(size_of::<super::super::extent::Extent>() <= 192 || cfg!(feature = "profile"));
    }
}
