//! What the page heap tells the slow paths without its lock.

use super::evidence::Kind;
use crate::sync::AtomicU64;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// Written under the page lock, and read by every slow path.
pub(crate) struct Pressure {
    /// The occupied pages are near the limit.
    tight: AtomicBool,
    /// They have come near it since a slow path last asked. A purge may lower them unseen in between.
    has_tightened: AtomicBool,
    /// [`Heap::settle`] has something to do.
    pub(crate) unsettled: AtomicBool,
    /// The heap holds [`BIG_HEAP`].
    pub(crate) big: AtomicBool,
    /// There is a new block to watch.
    pub(crate) wants_watch: AtomicBool,
    /// There are frames to fault in ahead.
    pub(crate) wants_lead: AtomicBool,
    /// A bit for each kind of block that the program leaves mostly untouched.
    doubted: AtomicU64,
}

impl Pressure {
    pub(crate) const fn new() -> Self {
        Self {
            tight: AtomicBool::new(false),
            has_tightened: AtomicBool::new(false),
            unsettled: AtomicBool::new(false),
            big: AtomicBool::new(false),
            wants_watch: AtomicBool::new(false),
            wants_lead: AtomicBool::new(false),
            doubted: AtomicU64::new(0),
        }
    }

    pub(crate) fn is_tight(&self) -> bool {
        self.tight.load(Relaxed)
    }

    pub(crate) fn set_tight(&self, is_tight: bool) {
        if self.is_tight() != is_tight {
            self.tight.store(is_tight, Relaxed);
            self.has_tightened.fetch_or(is_tight, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn take_tightening(&self) -> bool {
        self.has_tightened.load(Relaxed) && self.has_tightened.swap(false, Relaxed)
    }

    pub(crate) fn ask_for_watch(&self, is_wanted: bool) {
        publish(&self.wants_watch, is_wanted);
    }

    pub(crate) fn ask_for_lead(&self, is_wanted: bool) {
        publish(&self.wants_lead, is_wanted);
    }

    pub(crate) fn is_doubted(&self, kind: Kind) -> bool {
        self.doubted.load(Relaxed) >> kind.index() & 1 == 1
    }

    pub(crate) fn set_doubted(&self, kinds: u64) {
        if self.doubted.load(Relaxed) != kinds {
            self.doubted.store(kinds, Relaxed);
        }
    }
}

/// Writes only a change, so that the readers keep their cache line.
pub(crate) fn publish(flag: &AtomicBool, value: bool) {
    if flag.load(Relaxed) != value {
        flag.store(value, Relaxed);
    }
}
