//! Giving free memory back to the operating system.

use super::depot::Depot;
use super::extent::{Extent, List};
use super::pages::Pages;
use super::span::Shape;
use super::{HUGE_PAGE, Heap, PAGE, SHARDS};
use crate::os::Memory;
use crate::size_class::Class;
use core::ops::Range;

/// The most pages in one system call, which stalls other threads' `mmap` while it runs.
pub(super) const DISCARD_STEP: usize = (8 << 20) / PAGE;

impl<M: Memory> Heap<M> {
    /// Returns all free memory that is not in a thread's cache.
    pub(crate) fn purge(&self) {
        let _purging = self.purging.lock();
        let mut hollow = 0;
        for class in Class::all() {
            self.flush_transfers(class);
            hollow += (0..SHARDS)
                .map(|shard| self.sweep(shard, class))
                .sum::<usize>();
        }
        let mut pages = self.pages();
        pages.state.hollow = hollow;
        pages.rewarm();
        let dirty = pages.state.warm.dirty;
        drop(pages);
        self.discard_free_extents(dirty);
        let mut pages = self.pages();
        pages.unmap_free_ends();
        pages.review_huge_pages();
    }

    /// Frees what only a flush or an unmapping can, so that a failed allocation may be tried again.
    pub(crate) fn reclaim(&self) {
        // This also waits for the extent that a purge has detached.
        let _purging = self.purging.lock();
        Class::all().for_each(|class| self.flush_transfers(class));
        self.pages().unmap_free_ends();
    }

    /// Discards the free pages inside a depot's spans, and counts all its discarded pages.
    fn sweep(&self, shard: usize, class: Class) -> usize {
        let lock = self.depot(shard, class);
        // Bounded, because other threads may keep adding spans between the steps.
        let spans = lock.lock().spans;
        for _ in 0..spans {
            let mut depot = lock.lock();
            let Some(span) = depot.active.pop_front() else {
                break;
            };
            self.sweep_span(&mut depot, span, Shape::of(class));
        }
        lock.lock().hollow
    }

    fn sweep_span(&self, depot: &mut Depot, span: &'static Extent, shape: &Shape) {
        let first = span.page_range().start;
        depot.hollow -= span.blocks.hollow_pages();
        for run in span.blocks.discardable(shape) {
            // SAFETY: these pages hold free blocks only, which nobody can take from a locked depot.
            let done = unsafe { self.discard(span, &(first + run.start..first + run.end)) };
            if let Some(done) = done {
                span.blocks
                    .mark_hollow(done.start - first..done.end - first);
            }
        }
        depot.hollow += span.blocks.hollow_pages();
        span.blocks.swept.set(true);
        depot.swept.push_back(span);
    }

    /// Discards about `budget` dirty pages, longest extents first: allocation prefers short ones.
    fn discard_free_extents(&self, budget: usize) {
        let mut budget = budget;
        while budget > 0 {
            let Some(extent) = self.pages().detach_for_purge(budget) else {
                return;
            };
            budget = budget.saturating_sub(extent.dirty.get().max(1));
            // Clean pages too: those that share a huge page with a dirty one are resident.
            let mut rest = extent.page_range();
            while !rest.is_empty() {
                let end = (rest.start + 1)
                    .next_multiple_of(DISCARD_STEP)
                    .min(rest.end);
                // SAFETY: the extent is free and detached.
                unsafe { self.discard_detached(extent, rest.start..end) };
                rest.start = end;
            }
            self.pages().coalesce(extent, false);
        }
    }

    /// Discards `pages` of a detached extent, and marks clean what the kernel took.
    ///
    /// # Safety
    /// The caller detached the extent, and has no more use for the contents of these pages.
    pub(super) unsafe fn discard_detached(&self, extent: &Extent, pages: Range<usize>) {
        // SAFETY: the caller's promise.
        if let Some(done) = unsafe { self.discard(extent, &pages) } {
            self.pages().mark_clean(extent, done);
        }
    }

    /// Discards the whole kernel pages among `pages`, and returns them if they now read as zeros.
    ///
    /// # Safety
    /// The pages lie in `extent`, and the caller may overwrite them.
    pub(super) unsafe fn discard(
        &self,
        extent: &Extent,
        pages: &Range<usize>,
    ) -> Option<Range<usize>> {
        let unit = self.os.page_size() / PAGE;
        let whole = pages.start.next_multiple_of(unit)..pages.end / unit * unit;
        // SAFETY: a part of what the caller may overwrite.
        let done = !whole.is_empty()
            && unsafe { (self.os).discard(extent.page(whole.start), whole.len() * PAGE) };
        done.then_some(whole)
    }
}

impl<M: Memory> Pages<'_, M> {
    /// Takes the longest warm extent, or only its end if it has more than `budget` dirty pages.
    fn detach_for_purge(&mut self, budget: usize) -> Option<&'static Extent> {
        let extent = self.state.warm.longest()?;
        self.unlist(extent);
        let keep = extent.dirty.get().saturating_sub(budget);
        if keep == 0 || (self.state.metadata.reserve_descriptors(self.os, 1)).is_none() {
            return Some(extent);
        }
        let end = self.split(extent, keep);
        self.list(extent, true);
        Some(end)
    }

    /// Gives dirty pages that the kernel once refused to discard another try.
    fn rewarm(&mut self) {
        let mut clean = List::new();
        while self.state.cold.dirty > 0
            && let Some(extent) = self.state.cold.longest()
        {
            self.unlist(extent);
            match extent.dirty.get() {
                0 => clean.push_back(extent),
                _ => self.list(extent, true),
            }
        }
        while let Some(extent) = clean.pop_front() {
            self.list(extent, false);
        }
    }

    /// Unmaps free regions, and the free end of the others.
    fn unmap_free_ends(&mut self) {
        for region in 0..=u8::MAX {
            let Some(extent) = self.free_end(region) else {
                continue;
            };
            let all = extent.page_range();
            let cut = match self.state.regions.page_range(region) == all {
                true => all.start,
                false => all.start.next_multiple_of(HUGE_PAGE / PAGE),
            };
            if cut >= all.end {
                continue;
            }
            let warm = self.unlist(extent);
            let len = (all.end - cut) * PAGE;
            // SAFETY: the pages are free, and leave the extent below.
            if unsafe { self.state.regions.truncate(self.os, region, len) } {
                self.mark_clean(extent, cut..all.end);
                extent.pages.set(cut - all.start);
            }
            match extent.pages.get() {
                0 => self.state.metadata.recycle(extent),
                _ => _ = self.coalesce(extent, warm),
            }
        }
    }
}
