//! Which free pages a purge takes.

use super::{PageState, Pages};
use crate::cpu::heap::parts::extent::{Extent, List};
use crate::cpu::heap::parts::idle::Reach;
use crate::cpu::heap::parts::units::{DISCARD_STEP, FRAME, PAGE, Pool};
use crate::os::Memory;

impl PageState {
    /// Allocation prefers short extents, so long ones go first.
    pub(crate) fn longest_warm(&self) -> Option<&'static Extent> {
        let longest = self.pools.iter().filter_map(|pool| pool.warm.longest());
        longest.max_by_key(|extent| extent.pages.get())
    }

    /// The warm extent that a purge should take pages from. Its budget says only how many were not
    /// needed, and the longest may be the very one that the program keeps coming back for.
    pub(crate) fn most_dispensable(&self, pool: Pool, reach: Reach) -> Option<&'static Extent> {
        let warm = &self.pool(pool).warm;
        let idle = match reach {
            Reach::Idle(keep) => warm.longest_idle(self.tick, keep.ticks),
            Reach::All => None,
        };
        idle.or_else(|| warm.longest())
    }
}

impl<M: Memory> Pages<'_, M> {
    /// Detaches the last dirty pages of a warm extent: allocation takes the first ones.
    pub(crate) fn detach_piece(
        &mut self,
        free: &'static Extent,
        budget: usize,
    ) -> Option<&'static Extent> {
        self.reserve_descriptors(2)?;
        let all = free.page_range();
        let dirty_end = self.map.last_dirty(self.state.maybe_dirty(all.clone()))? + 1;
        self.state.known_clean = dirty_end..all.end;
        // Whole frames where it can: the kernel then frees their page tables too, which would keep
        // huge pages from them.
        let end = dirty_end.next_multiple_of(FRAME);
        let mut start = (dirty_end.saturating_sub(budget)).max(end.saturating_sub(DISCARD_STEP));
        let frame_start = (start / FRAME * FRAME).max(all.start);
        if start <= all.start || self.map.first_dirty(frame_start..start).is_none() {
            start = frame_start;
        }
        let unit = self.os.page_size() / PAGE;
        Some(self.carve(free, (start / unit * unit).max(all.start)..end.min(all.end)))
    }

    /// Counts the free pages of a pool that are to be discarded.
    pub(crate) fn end_tick(&mut self, pool: Pool, reach: Reach) -> usize {
        let keep = match reach {
            Reach::Idle(keep) => Some(keep),
            Reach::All => None,
        };
        keep.is_none().then(|| self.retry_refused(pool));
        let pool = self.state.pool_mut(pool);
        pool.idle.advance(keep, pool.warm.dirty)
    }

    /// Makes warm again the cold extents whose pages the kernel refused to discard.
    fn retry_refused(&mut self, pool: Pool) {
        let mut clean = List::new();
        while self.state.pool(pool).cold.dirty > 0
            && let Some(extent) = self.state.pool(pool).cold.longest()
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

    /// Starts afresh what is counted from one purge to the next.
    pub(crate) fn begin_interval(&mut self) {
        for pool in &mut self.state.pools {
            pool.peak.age(pool.in_use);
        }
        let in_use = self.state.in_use();
        self.state.recent_peak.age(in_use);
        (self.state.regret, self.state.longest) = (0, 0);
        self.give_up_lead();
        self.state.frames.age();
        self.state.evidence.age();
        self.note_use();
    }
}
