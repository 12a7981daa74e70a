//! Task slots and dependency lists: the hand-offs between the orchestrator and the workers.
//!
//! The orchestrator fills a slot and pushes one edge onto the list of each unfinished producer.
//! Finishing swaps a list for `DONE`, so an edge is either seen by the finisher or refused to the
//! orchestrator, never both and never neither. Edges belong to the consumer, which cannot finish,
//! and so cannot be retired, before every finisher has read its edge.

use super::lock;
use crate::prefetch::prefetch_past;
use crate::ring::wait::spin_until;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicPtr, AtomicU32};
use crate::sync::{Condvar, Mutex};
use std::sync::PoisonError;

/// A task's place in the window.
pub(super) type TaskIndex = u16;

/// Set in a list's head while the orchestrator sleeps on the task.
const WATCHED: u32 = 1 << 31;
const END_OF_LIST: u32 = WATCHED - 1;
/// Has the `WATCHED` bit, so that watching a finished task changes nothing. No edge has this index.
const DONE: u32 = WATCHED | (END_OF_LIST - 1);

#[derive(Default)]
struct Slot {
    job: AtomicPtr<u8>,
    queue: AtomicU32,
    /// Producers that have yet to finish.
    blockers: AtomicU32,
    /// Who must let go before the task is done: its worker, and any completion handle.
    holders: AtomicU32,
    /// The first edge to a consumer.
    consumers: AtomicU32,
}

#[derive(Default)]
struct Edge {
    consumer: AtomicU32,
    next: AtomicU32,
}

pub(super) struct Graph {
    slots: Box<[Slot]>,
    /// A power of two of them.
    edges: Box<[Edge]>,
    sleep: Mutex<()>,
    finished: Condvar,
}

/// Takes `count` from a counter that never rises. Returns whether that was the last of it.
#[inline]
fn count_down(counter: &AtomicU32, count: u32) -> bool {
    counter.load(Acquire) == count || counter.fetch_sub(count, AcqRel) == count
}

impl Graph {
    pub(super) fn new(slots: usize, edges: usize) -> Self {
        Self {
            slots: (0..slots).map(|_| Slot::default()).collect(),
            edges: (0..edges).map(|_| Edge::default()).collect(),
            sleep: Mutex::new(()),
            finished: Condvar::new(),
        }
    }

    #[inline]
    fn slot(&self, task: TaskIndex) -> &Slot {
        &self.slots[usize::from(task)]
    }

    #[inline]
    pub(super) fn job(&self, task: TaskIndex) -> *mut u8 {
        self.slot(task).job.load(Relaxed)
    }

    #[inline]
    pub(super) fn queue(&self, task: TaskIndex) -> usize {
        self.slot(task).queue.load(Relaxed) as usize
    }

    /// Fills a free slot and puts it after `producers`, using that many free edges from
    /// `first_edge` on. Returns whether the task is ready; if not, a finisher will find it so.
    #[inline]
    pub(super) fn add(
        &self,
        task: TaskIndex,
        job: *mut u8,
        queue: usize,
        producers: &[TaskIndex],
        first_edge: usize,
    ) -> bool {
        let slot = self.slot(task);
        prefetch_past(slot);
        slot.job.store(job, Relaxed);
        slot.queue.store(queue as u32, Relaxed);
        slot.blockers.store(producers.len() as u32, Relaxed);
        slot.holders.store(1, Relaxed);
        slot.consumers.store(END_OF_LIST, Relaxed);
        let mut finished = 0;
        for (offset, &producer) in producers.iter().enumerate() {
            let edge = first_edge.wrapping_add(offset) & (self.edges.len() - 1);
            finished += u32::from(!self.link(producer, task, edge));
        }
        producers.is_empty() || (finished > 0 && count_down(&slot.blockers, finished))
    }

    /// Returns false if the producer has finished.
    #[inline]
    fn link(&self, producer: TaskIndex, consumer: TaskIndex, index: usize) -> bool {
        let list = &self.slot(producer).consumers;
        let head = list.load(Acquire);
        let edge = &self.edges[index];
        prefetch_past(edge);
        edge.consumer.store(consumer.into(), Relaxed);
        edge.next.store(head, Relaxed);
        // Only finishing can change the head under the orchestrator, so there is no retry.
        head != DONE && (list.compare_exchange(head, index as u32, Release, Acquire)).is_ok()
    }

    /// Adds a holder. Only the worker that runs the task may call this, and only once.
    pub(super) fn hold(&self, task: TaskIndex) {
        self.slot(task).holders.store(2, Relaxed);
    }

    /// Lets go of a task. The last holder finishes it, and gets the consumers that become ready,
    /// newest first.
    #[inline]
    pub(super) fn release(&self, task: TaskIndex, mut ready: impl FnMut(TaskIndex)) {
        let slot = self.slot(task);
        if !count_down(&slot.holders, 1) {
            return;
        }
        let head = slot.consumers.swap(DONE, AcqRel);
        let mut index = head & !WATCHED;
        while index != END_OF_LIST {
            let edge = &self.edges[index as usize];
            let consumer = edge.consumer.load(Relaxed) as TaskIndex;
            index = edge.next.load(Relaxed);
            if count_down(&self.slot(consumer).blockers, 1) {
                ready(consumer);
            }
        }
        if head & WATCHED != 0 {
            drop(lock(&self.sleep));
            self.finished.notify_one();
        }
    }

    #[inline]
    pub(super) fn is_done(&self, task: TaskIndex) -> bool {
        self.slot(task).consumers.load(Acquire) == DONE
    }

    /// Blocks the orchestrator until the task is done.
    pub(super) fn wait(&self, task: TaskIndex) {
        if spin_until(|| self.is_done(task).then_some(())).is_some() {
            return;
        }
        let mut guard = lock(&self.sleep);
        while self.slot(task).consumers.fetch_or(WATCHED, Acquire) != DONE {
            guard = (self.finished.wait(guard)).unwrap_or_else(PoisonError::into_inner);
        }
    }
}
