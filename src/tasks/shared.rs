//! What the orchestrator, the workers and completion handles share: running and failing tasks.

use super::graph::{Graph, TaskIndex};
use super::ready::ReadyQueue;
use super::{Error, lock};
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::sync::{Arc, Mutex};
use crossbeam_utils::CachePadded;
use std::any::Any;
use std::collections::HashSet;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub(super) struct Shared {
    pub(super) graph: Graph,
    pub(super) queues: Box<[ReadyQueue]>,
    /// Set before the failed task finishes, so whatever comes after that task sees it. That is
    /// what keeps an unwritten output from being read.
    failed: AtomicBool,
    outcome: CachePadded<Mutex<Outcome>>,
}

/// Names one deferred task, and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Ticket {
    serial: u64,
    pub(super) task: TaskIndex,
}

/// Why a run failed.
pub(super) struct Cause {
    pub(super) error: Error,
    /// With [`Error::Failed`], the task's error, of the run's error type.
    pub(super) own: Option<Box<dyn Any + Send>>,
}

impl Cause {
    pub(super) fn own(error: impl Any + Send) -> Self {
        Self {
            error: Error::Failed,
            own: Some(Box::new(error)),
        }
    }

    pub(super) fn panic(payload: &(dyn Any + Send)) -> Self {
        let message = (payload.downcast_ref::<&str>().copied())
            .or_else(|| payload.downcast_ref::<String>().map(String::as_str))
            .unwrap_or("(not a string)");
        Error::Panicked(message.into()).into()
    }
}

impl From<Error> for Cause {
    fn from(error: Error) -> Self {
        Self { error, own: None }
    }
}

#[derive(Default)]
struct Outcome {
    failure: Option<Cause>,
    /// The task that failed, until the orchestrator has taken note. It does before it reuses the slot.
    culprit: Option<TaskIndex>,
    /// Deferred tasks whose handles are out but not touching their regions. Whoever removes a
    /// ticket has the handle's hold on that task.
    parked: HashSet<Ticket>,
    tickets_issued: u64,
}

impl Shared {
    pub(super) fn new(graph: Graph, queues: Box<[ReadyQueue]>) -> Self {
        Self {
            graph,
            queues,
            failed: AtomicBool::new(false),
            outcome: CachePadded::new(Mutex::new(Outcome::default())),
        }
    }

    /// The life of a worker thread.
    pub(super) fn work(this: &Arc<Self>, queue: usize) {
        let (mut next, mut streak) = (None, 0);
        while let Some(task) = next.take().or_else(|| this.queues[queue].pop(&mut streak)) {
            streak = streak.saturating_add(1);
            // SAFETY: a task becomes ready once, after every task that it conflicts with, and
            // its job and regions last until it is released.
            let run = || unsafe { run_job(this.graph.job(task), this, task) };
            if let Err(payload) = catch_unwind(AssertUnwindSafe(run)) {
                this.fail(Some(task), Cause::panic(&*payload));
                // A payload's destructor can panic too.
                catch_unwind(AssertUnwindSafe(|| drop(payload))).unwrap_or_else(mem::forget);
            }
            // The oldest consumer of this kind skips the queue: its input is in this core's cache.
            this.graph.release(task, |consumer| {
                if this.graph.queue(consumer) != queue {
                    this.enqueue(consumer);
                } else if let Some(newer) = next.replace(consumer) {
                    this.enqueue(newer);
                }
            });
        }
    }

    pub(super) fn enqueue(&self, task: TaskIndex) {
        self.queues[self.graph.queue(task)].push(task);
    }

    #[inline]
    pub(super) fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.has_failed() {
            return Err(self.failure());
        }
        Ok(())
    }

    #[cold]
    fn failure(&self) -> Error {
        let outcome = lock(&self.outcome);
        (outcome.failure.as_ref()).map_or(Error::Cancelled, |cause| cause.error.clone())
    }

    /// Fails the run: tasks yet to start will be skipped, and idle handles lose their holds.
    ///
    /// The caller has a hold on `culprit`. A cause that comes too late is returned, since dropping
    /// it runs foreign code.
    pub(super) fn fail(&self, culprit: Option<TaskIndex>, cause: Cause) -> Option<Cause> {
        let mut outcome = lock(&self.outcome);
        let earlier = outcome.failure.as_ref().map(|cause| &cause.error);
        // A panic drops handles on its way out, and is the better explanation.
        let unused = match (earlier, &cause.error) {
            (None, _) | (Some(Error::Abandoned), Error::Panicked(_)) => {
                outcome.culprit = culprit;
                outcome.failure.replace(cause)
            }
            _ => Some(cause),
        };
        self.failed.store(true, Ordering::Relaxed);
        for ticket in outcome.parked.drain() {
            self.complete(ticket);
        }
        unused
    }

    pub(super) fn take_culprit(&self) -> Option<TaskIndex> {
        lock(&self.outcome).culprit.take()
    }

    /// Readies the runtime for another run. Every task must be done.
    pub(super) fn take_failure(&self) -> Option<Cause> {
        let mut outcome = lock(&self.outcome);
        self.failed.store(false, Ordering::Relaxed);
        outcome.failure.take()
    }

    /// Gives a running task a second holder, and parks it.
    pub(super) fn defer(&self, task: TaskIndex) -> Ticket {
        self.graph.defer(task);
        let serial = {
            let mut outcome = lock(&self.outcome);
            outcome.tickets_issued += 1;
            outcome.tickets_issued
        };
        let ticket = Ticket { serial, task };
        self.park(ticket);
        ticket
    }

    /// Takes a parked hold, unless a failure has revoked it.
    pub(super) fn unpark(&self, ticket: Ticket) -> Result<(), Error> {
        let held = lock(&self.outcome).parked.remove(&ticket);
        held.then_some(()).ok_or(Error::Cancelled)
    }

    /// Puts a hold where a failure can revoke it.
    pub(super) fn park(&self, ticket: Ticket) {
        let mut outcome = lock(&self.outcome);
        if outcome.failure.is_some() {
            self.complete(ticket);
        } else {
            outcome.parked.insert(ticket);
        }
    }

    /// Gives up a hold that is not parked.
    pub(super) fn complete(&self, ticket: Ticket) {
        (self.graph).release(ticket.task, |consumer| self.enqueue(consumer));
    }
}

/// What every job starts with.
pub(super) type Runner = unsafe fn(*mut u8, &Arc<Shared>, TaskIndex);

/// Runs a job, or only drops it if the run has failed.
///
/// # Safety
/// `job` points to a job, boxed or not, that has not been run, and whose body may run on this
/// thread now.
#[inline]
pub(super) unsafe fn run_job(job: *mut u8, shared: &Arc<Shared>, task: TaskIndex) {
    // SAFETY: each of them starts with the runner for its own type.
    unsafe { job.cast::<Runner>().read()(job, shared, task) }
}
