//! A bounded lock-free queue for many producers and one consumer, which drops when it is full.

use crate::sync::statics::{AtomicU64, UnsafeCell};
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crossbeam_utils::CachePadded;

/// A producer that loses this many races for a slot drops its item.
const ATTEMPTS: usize = if cfg!(all(test, loom)) { 3 } else { 64 };

struct Slot<T> {
    /// Twice the lap that may write the slot, plus one once it has.
    turn: AtomicU64,
    item: UnsafeCell<MaybeUninit<T>>,
}

/// Invariant: position `p` is slot `p % N` in lap `p / N`. A producer claims a position only once
/// its slot is free, so a dropped item leaves no hole. Positions have 64 bits and never wrap.
pub(super) struct Queue<T, const N: usize> {
    tail: CachePadded<AtomicU64>,
    head: AtomicU64,
    dropped: AtomicU64,
    slots: [Slot<T>; N],
}

// SAFETY: a slot's turn gives its item to one thread at a time.
unsafe impl<T: Send, const N: usize> Sync for Queue<T, N> {}

impl<T: Copy, const N: usize> Queue<T, N> {
    pub(super) const fn new() -> Self {
        Self {
            tail: CachePadded::new(AtomicU64::new(0)),
            head: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
            slots: [const {
                Slot {
                    turn: AtomicU64::new(0),
                    item: UnsafeCell::new(MaybeUninit::uninit()),
                }
            }; N],
        }
    }

    /// The slot of a position, and the turn in which to write it.
    fn locate(&self, position: u64) -> (&Slot<T>, u64) {
        let slot = &self.slots[(position % N as u64) as usize];
        (slot, position / N as u64 * 2)
    }

    /// Adds an item, or counts it as dropped. Never waits.
    pub(super) fn push(&self, item: T) -> bool {
        for _ in 0..ATTEMPTS {
            let position = self.tail.load(Relaxed);
            let (slot, write_turn) = self.locate(position);
            if slot.turn.load(Acquire) < write_turn {
                break;
            }
            if (self
                .tail
                .compare_exchange(position, position + 1, Relaxed, Relaxed))
            .is_ok()
            {
                // SAFETY: the previous lap's item was read, and this position is ours alone.
                (slot.item).with_mut(|slot| unsafe { slot.write(MaybeUninit::new(item)) });
                slot.turn.store(write_turn + 1, Release);
                return true;
            }
        }
        self.dropped.fetch_add(1, Relaxed);
        false
    }

    /// Takes the oldest item, unless its producer is still writing it.
    ///
    /// # Safety
    /// Calls are ordered one after another, as by a lock.
    pub(super) unsafe fn pop(&self) -> Option<T> {
        let position = self.head.load(Relaxed);
        let (slot, write_turn) = self.locate(position);
        (slot.turn.load(Acquire) == write_turn + 1).then_some(())?;
        // SAFETY: the item is written, and no producer touches it before the next turn.
        let item = slot.item.with(|item| unsafe { item.read().assume_init() });
        slot.turn.store(write_turn + 2, Release);
        self.head.store(position + 1, Relaxed);
        Some(item)
    }

    /// Forgets every item, and the slots claimed by threads that a fork left behind.
    ///
    /// # Safety
    /// No other thread uses the queue.
    pub(super) unsafe fn clear(&self) {
        let tail = self.tail.load(Relaxed);
        for position in self.head.swap(tail, Relaxed)..tail {
            let (slot, write_turn) = self.locate(position);
            slot.turn.store(write_turn + 2, Relaxed);
        }
    }

    /// How many items were accepted, and how many dropped.
    pub(super) fn counts(&self) -> (u64, u64) {
        (self.tail.load(Relaxed), self.dropped.load(Relaxed))
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use std::collections::VecDeque;

    #[test]
    fn behaves_like_a_bounded_deque_that_counts_drops() {
        let (queue, mut model, mut dropped) = (Queue::<u64, 8>::new(), VecDeque::new(), 0);
        let mut rng = fastrand::Rng::with_seed(1);
        for item in 0..10_000 {
            assert_eq!(queue.push(item), model.len() < 8);
            match model.len() {
                8 => dropped += 1,
                _ => model.push_back(item),
            }
            for _ in 0..rng.usize(..3) {
                // SAFETY: one thread.
                assert_eq!(unsafe { queue.pop() }, model.pop_front());
            }
        }
        assert!(dropped > 0);
        assert_eq!(queue.counts(), (10_000 - dropped, dropped));
    }

    #[test]
    fn a_stalled_producer_blocks_nobody_and_a_clear_removes_its_hole() {
        let queue = Queue::<u8, 4>::new();
        queue.tail.fetch_add(1, Relaxed);
        assert_eq!(
            [1, 2, 3, 4].map(|item| queue.push(item)),
            [true, true, true, false]
        );
        // SAFETY: one thread.
        unsafe {
            assert_eq!(queue.pop(), None);
            queue.clear();
            assert!(queue.push(5));
            assert_eq!([queue.pop(), queue.pop()], [Some(5), None]);
        }
    }
}

#[cfg(all(test, loom))]
mod loom_tests {
    use super::*;
    use loom::{sync::Arc, thread};

    /// Runs producers against a consumer. Loom stalls each of them at every step in turn.
    fn deliver<const N: usize>(batches: &'static [&'static [u8]], early_pops: usize) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(2);
        model.check(move || {
            let queue = Arc::new(Queue::<u8, N>::new());
            // SAFETY: only this thread pops.
            let pop = || unsafe { queue.pop() };
            // A first lap, which also makes loom's objects.
            (0..N).for_each(|_| assert!(queue.push(0) && pop() == Some(0)));
            queue.counts();
            let producers = Vec::from_iter(batches.iter().map(|&batch| {
                let queue = queue.clone();
                thread::spawn(move || Vec::from_iter(batch.iter().filter(|&&x| queue.push(x))))
            }));
            let mut received = Vec::from_iter((0..early_pops).filter_map(|_| pop()));
            let accepted = Vec::from_iter(producers.into_iter().map(|p| p.join().unwrap()));
            received.extend(core::iter::from_fn(pop));
            for items in &accepted {
                let in_order = received.iter().filter(|item| items.contains(item));
                assert!(in_order.eq(items.iter().copied()));
            }
            assert_eq!(received.len(), accepted.concat().len());
            assert!(received.len() >= N);
            let dropped = batches.concat().len() - received.len();
            assert_eq!(
                queue.counts(),
                ((N + received.len()) as u64, dropped as u64)
            );
        });
    }

    #[test]
    fn producers_a_lap_apart_never_share_a_slot() {
        deliver::<1>(&[&[1, 2], &[3]], 2);
    }

    #[test]
    fn a_full_queue_drops_and_counts() {
        deliver::<2>(&[&[1, 2], &[3, 4]], 0);
    }

    #[test]
    fn a_stalled_producer_loses_nothing_and_holds_up_no_other() {
        deliver::<2>(&[&[1], &[2, 3]], 2);
    }
}
