//! The memory limit. It bounds the occupied pages: those of large blocks and of spans, less the
//! ones discarded inside spans. Free dirty pages are discarded as fast as it takes to fit them too.

use super::pages::{PageState, Pages};
use super::{Heap, PAGE};
use crate::os::Memory;
use core::cell::Cell;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The pages from which a heap is worth purging.
const BIG_HEAP: usize = (8 << 20) / PAGE;

thread_local! {
    static IS_EXEMPT: Cell<bool> = const { Cell::new(false) };
}

/// Runs `allocate` with the limit lifted for this thread alone.
pub(crate) fn beyond_limit<T>(allocate: impl FnOnce() -> T) -> T {
    let was_exempt = IS_EXEMPT.replace(true);
    let result = allocate();
    IS_EXEMPT.set(was_exempt);
    result
}

/// Written under the page lock, and read by every slow path.
pub(super) struct Pressure {
    /// The occupied pages are near the limit.
    tight: AtomicBool,
    /// Free dirty pages should go now.
    overfull: AtomicBool,
    /// The program has touched [`BIG_HEAP`].
    big: AtomicBool,
}

impl Pressure {
    pub(super) const fn new() -> Self {
        Self {
            tight: AtomicBool::new(false),
            overfull: AtomicBool::new(false),
            big: AtomicBool::new(false),
        }
    }
}

/// Writes only a change, so that the readers keep their cache line.
fn publish(flag: &AtomicBool, value: bool) {
    if flag.load(Relaxed) != value {
        flag.store(value, Relaxed);
    }
}

impl PageState {
    pub(super) fn occupied(&self) -> usize {
        self.in_use - self.hollow
    }

    pub(super) fn has_room_for(&self, pages: usize) -> bool {
        (self.limit).is_none_or(|limit| pages <= limit.saturating_sub(self.occupied()))
            || IS_EXEMPT.get()
    }

    /// The dirty pages to discard, if they are worth a system call or would break the limit.
    fn excess(&self, limit: usize) -> usize {
        let footprint = self.occupied() + self.warm.dirty;
        let excess = (footprint.saturating_sub(limit - limit / 8)).min(self.warm.dirty);
        if excess > limit / 64 || footprint > limit {
            excess
        } else {
            0
        }
    }
}

impl<M: Memory> Pages<'_, M> {
    /// Follows any change in the occupied or the dirty pages.
    #[inline]
    pub(super) fn note_use(&mut self) {
        let state = &mut *self.state;
        state.unneeded = state.unneeded.min(state.warm.dirty);
        state.peak = state.peak.max(state.occupied());
        // The margins differ each way, so that caches are not resized over and over.
        let margin = if self.pressure.tight.load(Relaxed) {
            4
        } else {
            8
        };
        let is_tight = |limit: usize| state.occupied() > limit - limit / margin;
        publish(&self.pressure.tight, state.limit.is_some_and(is_tight));
        publish(
            &self.pressure.overfull,
            state.limit.is_some_and(|limit| state.excess(limit) > 0),
        );
        publish(&self.pressure.big, state.touched() >= BIG_HEAP);
    }
}

impl<M: Memory> Heap<M> {
    pub(crate) fn set_limit(&self, bytes: Option<usize>) {
        let mut pages = self.pages();
        pages.state.limit = bytes.map(|bytes| bytes / PAGE);
        pages.note_use();
    }

    pub(crate) fn is_big(&self) -> bool {
        self.pressure.big.load(Relaxed)
    }

    /// Whether caches should be as small as they can be.
    #[inline]
    pub(crate) fn is_near_limit(&self) -> bool {
        self.pressure.tight.load(Relaxed)
    }

    /// Discards the free pages that the limit leaves no room for. The caller holds no lock.
    #[inline]
    pub(crate) fn keep_to_limit(&self) {
        if self.pressure.overfull.load(Relaxed) {
            self.shed_excess();
        }
    }

    #[cold]
    fn shed_excess(&self) {
        let _purging = self.purging.lock();
        // What the kernel refuses stays warm unless its whole extent is tried, so then try them all.
        for take_all in [false, true] {
            let state = self.pages().state;
            let excess = state.limit.map_or(0, |limit| state.excess(limit));
            let budget = if take_all && excess > 0 {
                state.warm.dirty
            } else {
                excess
            };
            drop(state);
            self.discard_free_extents(budget);
        }
        self.pages().note_use();
    }

    /// Records that a depot's discarded pages went from `before` to `after`.
    #[inline]
    pub(super) fn note_hollow(&self, before: usize, after: usize) {
        if before != after {
            let mut pages = self.pages();
            pages.state.hollow = pages.state.hollow + after - before;
            pages.note_use();
        }
    }
}
