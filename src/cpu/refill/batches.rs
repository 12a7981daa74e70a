//! Refilling and draining a list.

use super::booking::{count_allocation, count_free};
use super::take_one;
use super::tally::Kind;
use super::thread_cache::ThreadCache;
use crate::cpu::heap::{Block, HEAP, PAGE, Route, TO_SPANS};
use crate::learn::event::Traffic;
use crate::size_class::Class;

/// A list counts as only draining once it has drained so many times its limit, with no refill.
const DRAIN_STREAK: usize = 3;

/// Scattered blocks each take a cache miss to sort, so that many at a time keep a free short.
const SCATTERED_BATCH: usize = 20;

/// What a list that only drains such blocks shrinks to.
const SCATTERED_LIMIT: usize = 32;
const SHRINK_STEP: usize = SCATTERED_LIMIT / 2;

/// Whether neighbours in the list tend to lie far apart in memory, from a few samples.
fn is_scattered(class: Class, blocks: &[Block]) -> bool {
    let reach = PAGE.max(4 * class.size());
    let pairs = blocks.windows(2).step_by(blocks.len() / 8 + 1);
    let votes = pairs.map(|pair| pair[0].addr().get().abs_diff(pair[1].addr().get()) > reach);
    votes.map(|far| if far { 1 } else { -1 }).sum::<i32>() > 0
}

impl ThreadCache {
    /// Refills an empty list, and takes a block from it.
    pub(super) fn refill(&self, class: Class) -> Option<Block> {
        let (list, ledger) = (self.list(class), self.ledger(class));
        let streak = self.extend_streak(class, 1);
        if ledger.opening_streak.get() == streak - 1 && self.shared.drains(class) == 0 {
            ledger.opening_streak.set(streak);
        }
        // A list that only ever refills needs no more slots than a batch fills.
        if list.limit() == 0 || list.limit() / 2 < ledger.policy.get().refill.into() {
            self.grow(class);
        }
        if list.limit() == 0 {
            // There was no memory for its slots.
            let count = |_: &Block| count_allocation(Some(self), Kind::Small, class.size());
            return take_one(self.shared.shard(), class).inspect(count);
        }
        let batch = (list.limit() / 2).min(ledger.policy.get().refill.into());
        // SAFETY: the list is this thread's. The heap fills as many slots as it says.
        unsafe {
            list.fill(batch, |slots| {
                let (count, route) = HEAP.take(self.shared.shard(), class, slots);
                self.shared.count_refill(class);
                self.record(class, count, route);
                self.book_refill(class, count);
                count
            });
            list.pop()
        }
    }

    /// Makes room in a full list, and puts `block` on it.
    ///
    /// # Safety
    /// `block` is a block of `class`, and the caller gives it up.
    pub(super) unsafe fn overflow(&self, class: Class, block: Block) {
        let is_first_use = self.ledger(class).streak.get() == 0;
        let streak = self.extend_streak(class, -1);
        // A thread's first block of a class is another thread's, which may still write to the same
        // cache line. So it goes home, rather than be the next one handed out here.
        if !is_first_use {
            self.make_room(class, streak);
        }
        // SAFETY: the list is this thread's, and the caller gives up the block.
        unsafe {
            if !self.list(class).push(block) {
                count_free(Some(self), Kind::Small, class.size());
                HEAP.give(class, &mut [block], TO_SPANS);
            }
        }
    }

    /// Notes a miss (1) or an overflow (-1), and returns how many of those there were in a row.
    fn extend_streak(&self, class: Class, direction: i16) -> u16 {
        let ledger = self.ledger(class);
        let reverses = ledger.streak.get().signum() == -direction;
        let streak = if reverses { 0 } else { ledger.streak.get() }.saturating_add(direction);
        ledger.streak.set(streak);
        ledger.stirred.set(true);
        ledger.traffic.update(|traffic| Traffic {
            reversals: traffic.reversals.wrapping_add(reverses.into()),
            ..traffic
        });
        streak.unsigned_abs()
    }

    fn record(&self, class: Class, blocks: usize, route: Route) {
        let sorted = if route == Route::Spans { blocks } else { 0 };
        // These wrap only when no learner ends the window.
        self.ledger(class).traffic.update(|traffic| Traffic {
            batches: traffic.batches.wrapping_add(1),
            blocks: traffic.blocks.wrapping_add(blocks as u32),
            sorted: traffic.sorted.wrapping_add(sorted as u32),
            ..traffic
        });
        self.clock.count_batch(class, blocks);
    }

    fn make_room(&self, class: Class, streak: u16) {
        let list = self.list(class);
        let drained = usize::from(streak) * SCATTERED_BATCH;
        let only_drains = drained > DRAIN_STREAK * list.limit().max(SCATTERED_LIMIT);
        // Shedding never reaches the oldest blocks, so they may tell nothing of today's frees.
        let stale = match only_drains {
            true => list.len().saturating_sub(SHRINK_STEP),
            false => 0,
        };
        // SAFETY: the borrow ends before the list changes.
        let is_scattered = is_scattered(class, unsafe { &self.blocks(class)[stale..] });
        if is_scattered && only_drains {
            return self.unpin(class);
        }
        self.grow(class);
        if list.len() == list.limit() {
            let keep = if streak > 2 { 0 } else { list.len() / 2 };
            let depth = self.ledger(class).policy.get().threshold.into();
            match is_scattered && list.len() - keep > SCATTERED_BATCH {
                true => self.shed(class, SCATTERED_BATCH, depth),
                false => self.drain(class, list.len() - keep, depth),
            }
        }
    }

    /// Drains a list and shortens it, step by step: each scattered block that it holds pins a span.
    fn unpin(&self, class: Class) {
        let limit = self.list(class).limit();
        self.shed(class, SCATTERED_LIMIT, TO_SPANS);
        if limit <= SCATTERED_LIMIT {
            if self.ledger(class).may_pin.get() {
                let is_left = HEAP.drain_transfers(class, SCATTERED_BATCH);
                self.ledger(class).may_pin.set(is_left);
            }
        } else {
            self.set_limit(class, (limit - SHRINK_STEP).max(SCATTERED_LIMIT));
            self.ledger(class).may_pin.set(true);
            self.ledger(class).traffic.update(|traffic| Traffic {
                overridden: true,
                ..traffic
            });
        }
    }

    /// # Safety
    /// The list does not change while the slice is in use.
    pub(super) unsafe fn blocks(&self, class: Class) -> &[Block] {
        let list = self.list(class);
        // SAFETY: a list's first `len` slots are set.
        unsafe { core::slice::from_raw_parts(list.slots(), list.len()) }
    }

    /// Hands up to `count` of the oldest blocks to the heap, with a `depth` for the transfer cache.
    pub(super) fn drain(&self, class: Class, count: usize, depth: usize) {
        let len = self.list(class).len();
        if count.min(len) == 0 {
            return;
        }
        self.book(class, len, len.saturating_sub(count));
        self.shared.count_drain(class);
        // SAFETY: the list is this thread's, and holds free blocks of its class.
        unsafe {
            self.list(class).drain(count, |blocks| {
                self.record(class, blocks.len(), HEAP.give(class, blocks, depth));
            });
        }
    }

    /// Like [`drain`](Self::drain), but takes the newest blocks, so that the rest need not move.
    fn shed(&self, class: Class, count: usize, depth: usize) {
        let len = self.list(class).len();
        self.book(class, len, len.saturating_sub(count));
        self.shared.count_drain(class);
        // SAFETY: the list is this thread's, and holds free blocks of its class.
        unsafe {
            self.list(class).shed(count, |blocks| {
                self.record(class, blocks.len(), HEAP.give(class, blocks, depth));
            });
        }
    }

    /// The classes whose lists are in use.
    pub(super) fn classes(&self) -> impl Iterator<Item = Class> {
        Class::all().filter(|&class| self.list(class).limit() > 0)
    }
}
