//! Task slots and dependency lists: the hand-offs between the orchestrator and the workers.
//!
//! The orchestrator fills a slot and pushes one edge onto the list of each unfinished producer.
//! Finishing swaps a list for `DONE`, so an edge is either seen by the finisher or refused to the
//! orchestrator, never both and never neither. Edges belong to the consumer, which cannot finish,
//! and so cannot be retired, before every finisher has read its edge.

use super::edges::{EdgeSupply, Edges};
use super::lock;
use crate::os::prefetch::prefetch_past;
use crate::ring::wait::spin_until;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicPtr, AtomicU32};
use crate::sync::{Condvar, Mutex};
use std::ptr::null_mut;
use std::sync::PoisonError;

/// A task's place in the window.
pub(super) type TaskIndex = u16;

/// Set in a list's head once the orchestrator has slept on the task, as it may still do.
const WATCHED: u32 = 1 << 31;
const END_OF_LIST: u32 = WATCHED - 1;
/// Has the `WATCHED` bit, so that watching a finished task changes nothing. No edge has this index.
const DONE: u32 = WATCHED | (END_OF_LIST - 1);

#[derive(Default)]
struct Slot {
    /// Null once the worker has taken the job and deferred the task.
    job: AtomicPtr<u8>,
    queue: AtomicU32,
    /// Producers that have yet to finish.
    blockers: AtomicU32,
    /// Who must let go before the task is done: its worker, and any completion handle.
    holders: AtomicU32,
    /// The first edge to a consumer.
    consumers: AtomicU32,
}

pub(super) struct Graph {
    slots: Box<[Slot]>,
    pub(super) edges: Edges,
    sleep: Mutex<()>,
    finished: Condvar,
}

/// Takes `count` from a counter that never rises. Returns whether that was the last of it, in which
/// case nobody else can be counting, and a plain store will do.
#[inline]
fn count_down(counter: &AtomicU32, count: u32) -> bool {
    if counter.load(Acquire) == count {
        counter.store(0, Relaxed);
        return true;
    }
    counter.fetch_sub(count, AcqRel) == count
}

impl Graph {
    pub(super) fn new(slots: usize, edges: usize) -> Self {
        Self {
            slots: (0..slots).map(|_| Slot::default()).collect(),
            edges: Edges::new(edges),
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

    /// Fills a free slot and puts it after `producers`, taking that many edges.
    /// Returns whether the task is ready; if not, a finisher will find it so.
    #[inline]
    pub(super) fn add(
        &self,
        task: TaskIndex,
        job: *mut u8,
        queue: usize,
        producers: &[TaskIndex],
        edges: &mut EdgeSupply,
    ) -> bool {
        let slot = self.slot(task);
        prefetch_past(slot);
        slot.job.store(job, Relaxed);
        slot.queue.store(queue as u32, Relaxed);
        slot.blockers.store(producers.len() as u32, Relaxed);
        slot.holders.store(1, Relaxed);
        slot.consumers.store(END_OF_LIST, Relaxed);
        let mut finished = 0;
        for &producer in producers {
            finished += u32::from(!self.link(producer, task, edges.take()));
        }
        producers.is_empty() || (finished > 0 && count_down(&slot.blockers, finished))
    }

    /// Returns false if the producer has finished.
    #[inline]
    fn link(&self, producer: TaskIndex, consumer: TaskIndex, index: usize) -> bool {
        let list = &self.slot(producer).consumers;
        let head = list.load(Acquire);
        let edge = self.edges.get(index);
        prefetch_past(edge);
        edge.consumer.store(consumer.into(), Relaxed);
        edge.next.store(head & !WATCHED, Relaxed);
        // Only finishing can change the head under the orchestrator, so there is no retry.
        head != DONE && (list.compare_exchange(head, index as u32, Release, Acquire)).is_ok()
    }

    /// Adds a holder, and declares the job's bytes free. Only the worker that runs the task may call
    /// this, and only once.
    pub(super) fn defer(&self, task: TaskIndex) {
        let slot = self.slot(task);
        slot.holders.store(2, Relaxed);
        slot.job.store(null_mut(), Release);
        // Either this comes second and sees the watcher, or the watcher sees the store above.
        self.wake_watcher(slot.consumers.fetch_or(0, AcqRel));
    }

    #[inline]
    fn wake_watcher(&self, head: u32) {
        if head & WATCHED != 0 {
            drop(lock(&self.sleep));
            self.finished.notify_one();
        }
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
            let edge = self.edges.get(index as usize);
            let consumer = edge.consumer.load(Relaxed) as TaskIndex;
            index = edge.next.load(Relaxed);
            if count_down(&self.slot(consumer).blockers, 1) {
                ready(consumer);
            }
        }
        self.wake_watcher(head);
    }

    #[inline]
    pub(super) fn is_done(&self, task: TaskIndex) -> bool {
        self.slot(task).consumers.load(Acquire) == DONE
    }

    /// Whether the task's producers are known to be done.
    pub(super) fn is_ready(&self, task: TaskIndex) -> bool {
        self.slot(task).blockers.load(Relaxed) == 0
    }

    /// Blocks the orchestrator until the task is done.
    pub(super) fn wait(&self, task: TaskIndex) {
        self.wait_unless(task, || false);
    }

    /// Blocks the orchestrator until the task is done or deferred, so that its job is gone.
    pub(super) fn wait_for_worker(&self, task: TaskIndex) {
        self.wait_unless(task, || self.slot(task).job.load(Acquire).is_null());
    }

    #[inline]
    fn wait_unless(&self, task: TaskIndex, is_over: impl Fn() -> bool) {
        if spin_until(|| (self.is_done(task) || is_over()).then_some(())).is_some() {
            return;
        }
        let mut guard = lock(&self.sleep);
        while self.slot(task).consumers.fetch_or(WATCHED, AcqRel) != DONE && !is_over() {
            guard = (self.finished.wait(guard)).unwrap_or_else(PoisonError::into_inner);
        }
    }
}
