//! Keeping the page heap's peaks and flags up to date.

use super::{PageState, Pages};
use crate::cpu::heap::parts::extent::Extent;
use crate::cpu::heap::parts::pressure::publish;
use crate::cpu::heap::parts::units::{FRAME, PAGE};
use crate::os::Memory;

/// The pages from which a heap is worth purging.
const BIG_HEAP: usize = (8 << 20) / PAGE;

/// A growing heap may leave this many free dirty pages behind, and a 32nd of its size.
const TRAIL_ALLOWANCE: usize = (4 << 20) / PAGE;

/// A shorter trail is not worth a system call.
const LEAST_TRAIL: usize = (256 << 10) / PAGE;

impl PageState {
    /// A warm extent that a growing heap has passed over. The open frame is not among them.
    pub(crate) fn longest_of_trail(&self) -> Option<&'static Extent> {
        let is_open = |free: &Extent| {
            free.dirty.get() <= FRAME && free.page_range().contains(&self.frames.open)
        };
        let longest = (self.pools.iter()).filter_map(|pool| pool.warm.longest_but(is_open));
        longest.max_by_key(|extent| extent.dirty.get())
    }
}

impl<M: Memory> Pages<'_, M> {
    /// Follows any change in the occupied or the dirty pages.
    #[inline]
    pub(crate) fn note_use(&mut self) {
        let (state, pressure) = (&mut *self.state, self.pressure);
        for pool in &mut state.pools {
            pool.idle.note(pool.warm.dirty);
        }
        let (occupied, dirty) = (state.occupied(), state.dirty());
        state.peak = state.peak.max(occupied.saturating_sub(state.unbilled));
        state.peak_of_tick = state.peak_of_tick.max(occupied);
        state.trail = (state.trail).min(dirty.saturating_sub(TRAIL_ALLOWANCE + occupied / 32));
        // The margins differ each way, so that caches are not resized over and over.
        let margin = if pressure.is_tight() { 4 } else { 8 };
        let is_tight = |limit: usize| occupied > limit - limit / margin;
        pressure.set_tight(state.limit.is_some_and(is_tight));
        let has_work = state.trail >= LEAST_TRAIL || state.frames.ripe.is_some();
        publish(&pressure.unsettled, has_work || state.excess() > 0);
        publish(&pressure.big, occupied + dirty >= BIG_HEAP);
    }
}
