//! What the page heap tells the slow paths without its lock, and the work that it leaves for them to
//! do once they hold no lock.

use super::evidence::Kind;
use super::extent::Extent;
use super::pages::{PageState, Pages};
use super::{FRAME, Heap, PAGE};
use crate::os::Memory;
use crate::sync::AtomicU64;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The pages from which a heap is worth purging.
const BIG_HEAP: usize = (8 << 20) / PAGE;

/// A growing heap may leave this many free dirty pages behind, and a 32nd of its size.
const TRAIL_ALLOWANCE: usize = (4 << 20) / PAGE;

/// A shorter trail is not worth a system call.
const LEAST_TRAIL: usize = (256 << 10) / PAGE;

/// Written under the page lock, and read by every slow path.
pub(super) struct Pressure {
    /// The occupied pages are near the limit.
    tight: AtomicBool,
    /// [`Heap::settle`] has something to do.
    unsettled: AtomicBool,
    /// The heap holds [`BIG_HEAP`].
    big: AtomicBool,
    /// There is a new block to watch.
    wants_watch: AtomicBool,
    /// There are frames to fault in ahead.
    wants_lead: AtomicBool,
    /// A bit for each kind of block that the program leaves mostly untouched.
    doubted: AtomicU64,
}

impl Pressure {
    pub(super) const fn new() -> Self {
        Self {
            tight: AtomicBool::new(false),
            unsettled: AtomicBool::new(false),
            big: AtomicBool::new(false),
            wants_watch: AtomicBool::new(false),
            wants_lead: AtomicBool::new(false),
            doubted: AtomicU64::new(0),
        }
    }

    pub(super) fn is_tight(&self) -> bool {
        self.tight.load(Relaxed)
    }

    pub(super) fn ask_for_watch(&self, is_wanted: bool) {
        publish(&self.wants_watch, is_wanted);
    }

    pub(super) fn ask_for_lead(&self, is_wanted: bool) {
        publish(&self.wants_lead, is_wanted);
    }

    pub(super) fn is_doubted(&self, kind: Kind) -> bool {
        self.doubted.load(Relaxed) >> kind.index() & 1 == 1
    }

    pub(super) fn set_doubted(&self, kinds: u64) {
        if self.doubted.load(Relaxed) != kinds {
            self.doubted.store(kinds, Relaxed);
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
    /// A warm extent that a growing heap has passed over. The open frame is not among them.
    fn longest_of_trail(&self) -> Option<&'static Extent> {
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
    pub(super) fn note_use(&mut self) {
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
        publish(&pressure.tight, state.limit.is_some_and(is_tight));
        let has_work = state.trail >= LEAST_TRAIL || state.frames.ripe.is_some();
        publish(&pressure.unsettled, has_work || state.excess() > 0);
        publish(&pressure.big, occupied + dirty >= BIG_HEAP);
    }
}

impl<M: Memory> Heap<M> {
    pub(crate) fn is_big(&self) -> bool {
        self.pressure.big.load(Relaxed)
    }

    /// Whether caches should be as small as they can be.
    #[inline]
    pub(crate) fn is_near_limit(&self) -> bool {
        self.pressure.is_tight()
    }

    /// Whether a block has come under [watch](Self::watch) since that was last called.
    pub(crate) fn wants_watch(&self) -> bool {
        self.pressure.wants_watch.load(Relaxed)
    }

    /// The same for [`fault_ahead`](Self::fault_ahead).
    pub(crate) fn wants_lead(&self) -> bool {
        self.pressure.wants_lead.load(Relaxed)
    }

    /// Ends a slow path, which holds no lock by now. Discards the free pages that the limit leaves no
    /// room for, and those that a growing heap could not use.
    #[inline]
    pub(crate) fn settle(&self) {
        if self.pressure.unsettled.load(Relaxed) {
            self.do_left_work();
        }
    }

    #[cold]
    fn do_left_work(&self) {
        let mut pages = self.pages();
        let (trail, ripe) = (
            core::mem::take(&mut pages.state.trail),
            pages.state.frames.ripe.take(),
        );
        pages.note_use();
        drop(pages);
        ripe.inspect(|&frame| self.promote_ripe(frame));
        if trail > 0 {
            self.discard_free(trail, PageState::longest_of_trail);
        }
        // What the kernel refuses stays warm unless its whole extent is tried, so then try them all.
        for take_all in [false, true] {
            let state = self.pages().state;
            let budget = match state.excess() {
                0 => return,
                _ if take_all => state.dirty(),
                excess => excess,
            };
            drop(state);
            self.discard_free(budget, PageState::longest_warm);
        }
    }
}
