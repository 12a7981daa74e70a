//! What a thread does now and then, at the end of a slow path: it reports to the learner, takes up
//! the new policy, gives up idle lists, and sums up its load for the background thread.

use super::limits::current_policy;
use super::thread_cache::ThreadCache;
use crate::heap::HEAP;
use crate::learn::event::{Event, Traffic};
use crate::size_class::Class;
use crate::{learn, os};
use core::cell::Cell;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;
use crossbeam_utils::CachePadded;

/// A thread tells the background of its load after this many batches or bytes.
const BATCHES_PER_NOTICE: u32 = 64;
const BYTES_PER_NOTICE: usize = 1 << 20;

/// A thread that has moved this many blocks is worth learning from, however small the heap.
const TIRELESS_BLOCKS: usize = 4 << 20;

/// A quiet list that holds no more than this has nothing to tell the learner.
const TRIVIAL_BYTES: usize = 16 << 10;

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

    pub(super) fn count_batch(&self, class: Class, blocks: usize) {
        self.batches.update(|batches| batches.saturating_add(1));
        self.blocks.update(|total| total.saturating_add(blocks));
        self.count_bytes(blocks * class.size());
    }

    fn count_bytes(&self, bytes: usize) {
        self.bytes.update(|total| total.saturating_add(bytes));
    }

    /// The load to tell of, which then counts as told.
    fn take_load(&self) -> Load {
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

impl ThreadCache {
    /// Starts the counts of load again, as in a forked child.
    pub(crate) fn forget_load(&self) {
        self.clock.batches.set(0);
        self.clock.bytes.set(0);
        self.clock.blocks.set(0);
    }

    /// Ends a slow path, which moved `large_bytes` past the lists. If upkeep was due, gives the load.
    #[inline]
    pub(crate) fn keep_up(&self, large_bytes: usize) -> Option<Load> {
        let clock = &self.clock;
        clock.count_bytes(large_bytes);
        let is_due = clock.epoch.get() != COUNTS.epoch.load(Relaxed)
            || clock.near_limit.get() != HEAP.is_near_limit()
            || clock.batches.get() >= BATCHES_PER_NOTICE
            || clock.bytes.get() >= BYTES_PER_NOTICE;
        is_due.then(|| self.catch_up())
    }

    #[inline(never)]
    fn catch_up(&self) -> Load {
        let (epoch, purges) = (COUNTS.epoch.load(Relaxed), COUNTS.purges.load(Relaxed));
        let near_limit = HEAP.is_near_limit();
        let crossed = self.clock.near_limit.replace(near_limit) != near_limit;
        if self.clock.epoch.replace(epoch) != epoch || crossed {
            let mut entered = self.enter();
            self.end_window();
            let was_purged = self.clock.purges.replace(purges) != purges;
            self.classes()
                .for_each(|class| self.review(class, was_purged));
            entered.with_buffers(|buffers| match near_limit {
                true => buffers.flush(&HEAP),
                false if was_purged => buffers.review(&HEAP),
                false => {}
            });
        }
        let load = self.clock.take_load();
        if load.bytes > 0 && self.shared.buffers.bytes() > 0 {
            (self.enter()).with_buffers(|buffers| buffers.note_load(&HEAP));
        }
        load
    }

    /// Reports each list's traffic, if this thread is among those sampled, and starts a new window.
    pub(super) fn end_window(&self) {
        let now = os::now();
        let window = now.saturating_sub(self.clock.window_start.replace(now));
        let is_sampled = learn::take_ticket();
        for class in self.classes() {
            let (list, ledger) = (self.list(class), self.ledger(class));
            let traffic = ledger.traffic.replace(Traffic::NONE);
            if is_sampled && (traffic.batches > 0 || list.limit() * class.size() > TRIVIAL_BYTES) {
                learn::report(Event {
                    thread: self.shared.serial(),
                    class,
                    arm: ledger.policy.get().arm,
                    limit: list.limit() as u16,
                    miss_streak: ledger.opening_streak.get(),
                    window,
                    traffic,
                });
            }
        }
    }

    /// Applies the policy to a list, or gives it up if it stayed quiet from one purge to the next.
    fn review(&self, class: Class, was_purged: bool) {
        let (ledger, policy) = (self.ledger(class), current_policy(class));
        ledger.policy.set(policy);
        let is_idle = was_purged && !ledger.stirred.replace(false);
        let limit = if is_idle { 0 } else { policy.threshold.into() };
        if self.list(class).limit() > limit {
            self.set_limit(class, limit);
            HEAP.flush_transfer(self.shared.shard(), class);
            // The drain is the old setting's doing.
            ledger.traffic.set(Traffic::NONE);
        }
    }
}
