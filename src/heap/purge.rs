//! Giving free memory back to the operating system.

use super::depot::Depot;
use super::extent::{Extent, List, Role};
use super::pages::Pages;
use super::span::{Age, Shape};
use super::{HUGE_PAGE, Heap, PAGE, SHARDS};
use crate::os::Memory;
use crate::size_class::Class;
use core::ops::Range;

/// The most pages in one system call, which stalls other threads' `mmap` while it runs.
pub(super) const DISCARD_STEP: usize = (8 << 20) / PAGE;

/// Which free memory a purge returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// What has not been needed since the previous purge.
    Idle,
    All,
}

impl<M: Memory> Heap<M> {
    /// Returns free memory that is not in a thread's cache.
    pub(crate) fn purge(&self, reach: Reach) {
        let _purging = self.purging.lock();
        // Huge pages may have made discarded pages resident again, behind the heap's back.
        let distrust = reach == Reach::All && self.pages().state.regions.take_was_huge();
        for class in Class::all() {
            self.flush_transfers(class);
            (0..SHARDS).for_each(|shard| self.sweep(shard, class, reach, distrust));
        }
        self.flush_stashes();
        let mut pages = self.pages();
        if reach == Reach::All {
            pages.rewarm(distrust);
            pages.state.unneeded = pages.state.warm.dirty;
        }
        let budget = pages.state.unneeded;
        drop(pages);
        self.discard_free_extents(budget);
        let mut pages = self.pages();
        if reach == Reach::All || budget > 0 {
            pages.unmap_free_ends(reach);
        }
        pages.state.unneeded = pages.state.warm.dirty;
        pages.note_use();
        pages.hear_witness();
        pages.review_huge_pages();
    }

    /// Frees what it can, so that a failed allocation of `size` bytes may be tried again.
    pub(crate) fn reclaim(&self, size: usize) {
        let limit = self.pages().state.limit;
        if limit.is_some_and(|limit| size / PAGE <= limit) {
            return self.purge(Reach::All);
        }
        // This also waits for the extent that a purge has detached.
        let _purging = self.purging.lock();
        Class::all().for_each(|class| self.flush_transfers(class));
        self.flush_stashes();
        self.pages().unmap_free_ends(Reach::All);
    }

    /// Discards the free pages inside a depot's spans: `again`, even those discarded before.
    fn sweep(&self, shard: usize, class: Class, reach: Reach, again: bool) {
        let mut depot = self.depot(shard, class).lock();
        while again && let Some(span) = depot.swept.pop_front() {
            span.blocks.age.set(Age::Idle);
            depot.active.push_back(span);
        }
        for _ in 0..depot.active.len() {
            let Some(span) = depot.active.pop_front() else {
                break;
            };
            if span.blocks.age.replace(Age::Idle) == Age::Idle || reach == Reach::All {
                self.sweep_span(&mut depot, span, Shape::of(class), again);
            }
            depot.list_of(span).push_back(span);
            depot = depot.let_waiters_in();
        }
    }

    fn sweep_span(&self, depot: &mut Depot, span: &Extent, shape: &Shape, again: bool) {
        let (first, before) = (span.page_range().start, span.blocks.hollow_pages());
        for run in span.blocks.discardable(shape, again) {
            // SAFETY: these pages hold free blocks only, which nobody can take from a locked depot.
            let done = unsafe { self.discard(span, &(first + run.start..first + run.end)) };
            if let Some(done) = done {
                span.blocks
                    .mark_hollow(done.start - first..done.end - first);
            }
        }
        depot.hollow += span.blocks.hollow_pages() - before;
        self.note_hollow(before, span.blocks.hollow_pages());
        span.blocks.age.set(Age::Swept);
    }

    /// Discards about `budget` dirty pages, longest extents first: allocation prefers short ones.
    pub(super) fn discard_free_extents(&self, budget: usize) {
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

    /// Has the next purge take up the cold extents that the kernel refused, or `all` of them.
    fn rewarm(&mut self, all: bool) {
        let mut clean = List::new();
        while (all || self.state.cold.dirty > 0)
            && let Some(extent) = self.state.cold.longest()
        {
            self.unlist(extent);
            if all && extent.dirty.get() == 0 {
                let first = extent.page_range().start;
                self.map.mark(first..first + 1, true);
                extent.dirty.set(1);
            }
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
    fn unmap_free_ends(&mut self, reach: Reach) {
        let in_reach = |end: &&Extent| reach == Reach::All || end.role.get() == Role::Cold;
        for region in 0..=u8::MAX {
            let Some(extent) = self.free_end(region).filter(in_reach) else {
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
        self.note_use();
    }
}
