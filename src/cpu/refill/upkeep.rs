//! What a thread does now and then, at the end of a slow path: it reports to the learner, takes up
//! the new policy, gives up idle lists, and sums up its load for the background thread.

use super::clock::Load;
use super::limits::current_policy;
use super::thread_cache::ThreadCache;
use crate::cpu::heap::HEAP;
use crate::learn;
use crate::learn::event::{Event, Traffic};
use crate::size_class::Class;

/// A quiet list that holds no more than this has nothing to tell the learner.
const TRIVIAL_BYTES: usize = 16 << 10;

impl ThreadCache {
    /// Starts the counts of load again, as in a forked child.
    pub(crate) fn forget_load(&self) {
        self.clock.forget_load();
    }

    /// Ends a slow path, which moved `large_bytes` past the lists. If upkeep was due, gives the load.
    #[inline]
    pub(crate) fn keep_up(&self, large_bytes: usize) -> Option<Load> {
        self.clock.count_bytes(large_bytes);
        (self.clock.is_due(HEAP.is_near_limit())).then(|| self.catch_up())
    }

    #[inline(never)]
    fn catch_up(&self) -> Load {
        let near_limit = HEAP.is_near_limit();
        if let Some(was_purged) = self.clock.advance(near_limit) {
            let mut entered = self.enter();
            self.end_window();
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
        let window = self.clock.turn_window();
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
