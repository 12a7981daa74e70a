//! Each shard's recently freed large blocks and emptied spans, kept whole. Buffers and structures
//! that come and go then need neither the page lock nor a split and a merge.
//!
//! A stash may hand out a block that is much too long, but only on loan: when the stash is flushed,
//! the end that the program did not ask for is cut off and freed. So is that of a shrunken block.

use super::pages::Pages;
use super::parts::extent::{Extent, List};
use super::parts::shelf::ShardShelf;
use super::parts::span::MAX_SPAN_PAGES;
use crate::os::Memory;

/// A flush cuts all of a stash's loans under one hold of the page lock.
const MAX_LOANS: usize = 1024;

/// As many spans of the usual length as a stash holds.
const SORTING_REACH: usize = 128;

/// Invariants: the spans have `stashed` set, no class and no discarded page. `lent` holds the live
/// blocks of this shard that are on loan. The counts add up the spans' pages and the blocks' ends.
pub(super) struct Stash {
    pub(super) blocks: ShardShelf,
    pub(super) lent: List,
    pub(super) lent_pages: usize,
    /// By length. Spans that a class left mostly untouched stay apart, or every page of them would
    /// become resident in time.
    pub(super) spans: [[List; 2]; MAX_SPAN_PAGES + 1],
    pub(super) span_pages: usize,
    /// Whether spans have overflowed it since one was last asked for.
    pub(super) is_flooded: bool,
}

impl Stash {
    pub(super) const fn new() -> Self {
        Self {
            blocks: ShardShelf::new(),
            lent: List::new(),
            lent_pages: 0,
            spans: [const { [const { List::new() }; 2] }; MAX_SPAN_PAGES + 1],
            span_pages: 0,
            is_flooded: false,
        }
    }

    /// The pages that a flush would free of large blocks.
    pub(super) fn block_pages(&self) -> usize {
        self.blocks.pages + self.lent_pages
    }

    pub(super) fn pages(&self) -> usize {
        self.block_pages() + self.span_pages
    }

    pub(super) fn spans(&self) -> impl Iterator<Item = &'static Extent> {
        self.spans.iter().flatten().flat_map(List::iter)
    }

    pub(super) fn may_lend(&self) -> bool {
        self.lent.len() < MAX_LOANS
    }

    /// Notes that the owner of a block of this shard needs only its first `pages`.
    pub(super) fn lend(&mut self, block: &'static Extent, pages: usize) {
        if pages < block.pages.get() {
            self.lent.push_back(block);
            self.lent_pages += block.pages.get() - pages;
            block.set_loan(Some(pages));
        }
    }

    /// Lets the owner of a block of this shard have what is left of it for good.
    pub(super) fn end_loan(&mut self, block: &'static Extent) {
        if let Some(pages) = block.loan() {
            self.lent.remove(block);
            self.lent_pages -= block.pages.get() - pages;
            block.set_loan(None);
        }
    }

    pub(super) fn push_span(&mut self, span: &'static Extent, is_thin: bool) {
        span.blocks.set_class(None);
        span.set_stashed(true);
        self.span_pages += span.pages.get();
        let list = &mut self.spans[span.pages.get()][usize::from(is_thin)];
        // The next structure then lies in one run of memory, which the processor prefetches.
        list.insert_in_order(span, if self.is_flooded { 0 } else { SORTING_REACH });
    }

    pub(super) fn flush_spans(&mut self, page_heap: &mut Pages<'_, impl Memory>) {
        for list in self.spans.iter_mut().flatten() {
            while let Some(span) = list.pop_front() {
                span.set_stashed(false);
                page_heap.release(span);
            }
        }
        self.span_pages = 0;
    }

    pub(super) fn flush_blocks(&mut self, page_heap: &mut Pages<'_, impl Memory>) {
        while let Some(block) = self.blocks.evict() {
            page_heap.release(block);
        }
        while let Some(block) = self.lent.first() {
            let (held, used) = (block.pages.get(), block.usable_pages());
            if page_heap.shorten(block, used).is_none() {
                break;
            }
            self.lent.remove(block);
            self.lent_pages -= held - used;
            // From here on the owner may free it without this lock.
            block.set_loan(None);
        }
    }

    pub(super) fn flush(&mut self, page_heap: &mut Pages<'_, impl Memory>) {
        self.flush_spans(page_heap);
        self.flush_blocks(page_heap);
    }
}
