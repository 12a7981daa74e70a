//! What a thread does now and then, at the end of a slow path: it reports to the learner, takes up
//! the new policy, gives up idle lists, and tells the background thread that there is work.

use super::thread_cache::ThreadCache;
use crate::background::{self, Load};
use crate::heap::HEAP;
use crate::learn::event::Event;
use crate::learn::{self, policy};
use crate::os;
use crate::size_class::Class;
use core::cell::Cell;
use core::time::Duration;

/// A thread tells the background of its load after this many batches or bytes.
const BATCHES_PER_NOTICE: u32 = 64;
const BYTES_PER_NOTICE: usize = 1 << 20;

/// A thread that has moved this many blocks is worth learning from, however small the heap.
const TIRELESS_BLOCKS: usize = 4 << 20;

/// A quiet list that holds no more than this has nothing to tell the learner.
const TRIVIAL_BYTES: usize = 16 << 10;

/// Decides when upkeep is due.
pub(super) struct Clock {
    epoch: Cell<u32>,
    purges: Cell<u32>,
    window_start: Cell<Duration>,
    /// Since the last notice.
    batches: Cell<u32>,
    bytes: Cell<usize>,
    /// Since the thread or the process began.
    blocks: Cell<usize>,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self {
            epoch: Cell::new(background::epoch()),
            purges: Cell::new(background::purges()),
            window_start: Cell::new(os::now()),
            batches: Cell::new(0),
            bytes: Cell::new(0),
            blocks: Cell::new(0),
        }
    }

    pub(super) fn count_batch(&self, class: Class, blocks: usize) {
        self.batches.update(|batches| batches.saturating_add(1));
        self.blocks.update(|total| total.saturating_add(blocks));
        self.count_bytes(blocks * class.size());
    }

    pub(super) fn count_bytes(&self, bytes: usize) {
        self.bytes.update(|total| total.saturating_add(bytes));
    }

    /// Starts the counts of load again, as in a forked child.
    pub(super) fn forget_load(&self) {
        self.batches.set(0);
        self.bytes.set(0);
        self.blocks.set(0);
    }

    /// The load to tell of, which then counts as told.
    fn take_load(&self) -> Load {
        if self.batches.get() >= BATCHES_PER_NOTICE {
            self.batches.set(0);
            self.bytes.set(0);
            let is_tireless = self.blocks.get() >= TIRELESS_BLOCKS;
            return if is_tireless {
                Load::Tireless
            } else {
                Load::Busy
            };
        }
        if self.bytes.get() >= BYTES_PER_NOTICE {
            self.bytes.set(0);
            return Load::Heavy;
        }
        Load::Light
    }
}

impl ThreadCache {
    /// Ends a slow path. It comes last because it may re-enter the allocator.
    #[inline]
    pub(super) fn keep_up(&self) {
        let clock = &self.clock;
        if clock.epoch.get() != background::epoch()
            || clock.batches.get() >= BATCHES_PER_NOTICE
            || clock.bytes.get() >= BYTES_PER_NOTICE
        {
            self.catch_up();
        }
    }

    #[inline(never)]
    fn catch_up(&self) {
        let (epoch, purges) = (background::epoch(), background::purges());
        if self.clock.epoch.replace(epoch) != epoch {
            self.end_window();
            let was_purged = self.clock.purges.replace(purges) != purges;
            self.classes()
                .for_each(|class| self.review(class, was_purged));
        }
        background::notify(self.clock.take_load());
    }

    /// Reports each list's traffic, if this thread is among those sampled, and starts a new window.
    pub(super) fn end_window(&self) {
        let now = os::now();
        let window = now.saturating_sub(self.clock.window_start.replace(now));
        let is_sampled = learn::take_ticket();
        for class in self.classes() {
            let (list, ledger) = (self.list(class), self.ledger(class));
            let traffic = ledger.traffic.take();
            if is_sampled && (traffic.batches > 0 || list.limit() * class.size() > TRIVIAL_BYTES) {
                learn::report(Event {
                    thread: self.shared.serial,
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
        let (ledger, policy) = (self.ledger(class), policy::get(class));
        ledger.policy.set(policy);
        let is_idle = was_purged && !ledger.stirred.replace(false);
        let limit = if is_idle { 0 } else { policy.threshold.into() };
        if self.list(class).limit() > limit {
            self.set_limit(class, limit);
            HEAP.flush_transfer(self.shared.shard, class);
            // The drain is the old setting's doing.
            ledger.traffic.take();
        }
    }
}
