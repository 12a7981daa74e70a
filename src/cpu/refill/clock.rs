//! When a thread's upkeep is due, and how much it has used the slow paths.

use crate::os;
use crate::size_class::Class;
use core::cell::Cell;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;
use crossbeam_utils::CachePadded;

/// A thread tells the background of its load after this many batches or bytes.
const BATCHES_PER_NOTICE: u32 = 64;
const BYTES_PER_NOTICE: usize = 1 << 20;

/// A thread that has moved this many blocks is worth learning from, however small the heap.
const TIRELESS_BLOCKS: usize = 4 << 20;

/// What every slow path compares with its own copy.
struct Counts {
    epoch: AtomicU32,
    purges: AtomicU32,
}

static COUNTS: CachePadded<Counts> = CachePadded::new(Counts {
    epoch: AtomicU32::new(0),
    purges: AtomicU32::new(0),
});

/// Has each thread do its upkeep at its next slow path.
pub(crate) fn advance_epoch() {
    COUNTS.epoch.fetch_add(1, Relaxed);
}

/// Notes a timed purge, by which lists count as idle.
pub(crate) fn count_purge() {
    COUNTS.purges.fetch_add(1, Relaxed);
}

/// How much a thread has used the slow paths since it last told.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    /// What it moved, if it has passed one of the marks for a notice.
    pub(crate) bytes: usize,
    /// It moved many batches.
    pub(crate) is_busy: bool,
    /// It has moved so many blocks that the learner pays even if the heap is small.
    pub(crate) is_tireless: bool,
}

/// Decides when upkeep is due.
pub(super) struct Clock {
    epoch: Cell<u32>,
    purges: Cell<u32>,
    near_limit: Cell<bool>,
    window_start: Cell<Duration>,
    /// Since the last notice.
    batches: Cell<u32>,
    bytes: Cell<usize>,
    /// Since the thread or the process began.
    blocks: Cell<usize>,
}

impl Clock {
    pub(super) const fn new() -> Self {
        Self {
            epoch: Cell::new(0),
            purges: Cell::new(0),
            near_limit: Cell::new(false),
            window_start: Cell::new(Duration::ZERO),
            batches: Cell::new(0),
            bytes: Cell::new(0),
            blocks: Cell::new(0),
        }
    }

    pub(super) fn start(&self) {
        self.epoch.set(COUNTS.epoch.load(Relaxed));
        self.purges.set(COUNTS.purges.load(Relaxed));
        self.window_start.set(os::now());
    }

    /// Starts the counts of load again.
    pub(super) fn forget_load(&self) {
        self.batches.set(0);
        self.bytes.set(0);
        self.blocks.set(0);
    }

    /// Whether there is a new epoch, a change in the pressure, or load to tell of.
    #[inline]
    pub(super) fn is_due(&self, near_limit: bool) -> bool {
        self.epoch.get() != COUNTS.epoch.load(Relaxed)
            || self.near_limit.get() != near_limit
            || self.batches.get() >= BATCHES_PER_NOTICE
            || self.bytes.get() >= BYTES_PER_NOTICE
    }

    /// If the epoch or the pressure has changed, tells whether a timed purge has come meanwhile.
    pub(super) fn advance(&self, near_limit: bool) -> Option<bool> {
        let (epoch, purges) = (COUNTS.epoch.load(Relaxed), COUNTS.purges.load(Relaxed));
        let crossed = self.near_limit.replace(near_limit) != near_limit;
        let has_changed = self.epoch.replace(epoch) != epoch || crossed;
        has_changed.then(|| self.purges.replace(purges) != purges)
    }

    /// Starts a window of reports, and returns the length of the last one.
    pub(super) fn turn_window(&self) -> Duration {
        let now = os::now();
        now.saturating_sub(self.window_start.replace(now))
    }

    pub(super) fn count_batch(&self, class: Class, blocks: usize) {
        self.batches.update(|batches| batches.saturating_add(1));
        self.blocks.update(|total| total.saturating_add(blocks));
        self.count_bytes(blocks * class.size());
    }

    pub(super) fn count_bytes(&self, bytes: usize) {
        self.bytes.update(|total| total.saturating_add(bytes));
    }

    /// The load to tell of, which then counts as told.
    pub(super) fn take_load(&self) -> Load {
        let is_busy = self.batches.get() >= BATCHES_PER_NOTICE;
        if is_busy {
            self.batches.set(0);
        } else if self.bytes.get() < BYTES_PER_NOTICE {
            return Load::default();
        }
        Load {
            bytes: self.bytes.replace(0),
            is_busy,
            is_tireless: is_busy && self.blocks.get() >= TIRELESS_BLOCKS,
        }
    }
}
