//! Why a runtime refuses, and why a run fails.

use super::WorkerKind;
use crate::ring::RingError;
use std::fmt;

/// Why a call was refused, or why a run failed.
///
/// A refused submission changes nothing, and the run may go on. The last four variants mean
/// that the run has failed: tasks that had not started are skipped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The ring could not be made, or one task's outputs are larger than all of it.
    #[error(transparent)]
    Ring(#[from] RingError),
    /// The open scope holds so much of the ring that waiting could never make room.
    #[error("the open scope needs a ring of at least {needed} bytes, but this one has {capacity}")]
    ScopeTooLarge {
        /// The bytes needed so far; the rest of the scope may need more.
        needed: usize,
        /// The size of the ring in bytes.
        capacity: usize,
    },
    /// A task's closure captures too much by value.
    #[error("a task's closure needs {needed} bytes, but the window has {capacity}; box its data")]
    ClosureTooLarge {
        /// The bytes that the closure and its arguments take.
        needed: usize,
        /// The bytes that the window has for all closures.
        capacity: usize,
    },
    /// Two regions of one task overlap, and it would write one of them.
    #[error("two regions of one task overlap, and it writes at least one of them")]
    Aliased,
    /// The region comes from another runtime.
    #[error("the region belongs to another runtime")]
    ForeignRegion,
    /// The runtime has no threads of this kind.
    #[error("there are no workers of kind `{}`", .0.0)]
    NoWorkers(WorkerKind),
    /// The window is not a power of two from 1 to 65,536.
    #[error("the window must be a power of two from 1 to 65536, not {0}")]
    InvalidWindow(usize),
    /// The system refused a thread, for the reason given.
    #[error("cannot start a worker thread: {0}")]
    Spawn(String),
    /// A task panicked, with this message.
    #[error("a task panicked: {0}")]
    Panicked(String),
    /// A [`Completion`](super::Completion) was dropped without being completed.
    #[error("a deferred task's completion handle was dropped")]
    Abandoned,
    /// The run failed or was given up while this [`Completion`](super::Completion) was out.
    #[error("the run was cancelled")]
    Cancelled,
    /// A task returned an error of its own, which is what the run will return.
    #[error("a task failed")]
    Failed,
}

/// Names a task within its run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct TaskId {
    /// How many tasks the run had accepted before this one.
    pub number: u64,
    /// The kind that it was submitted to.
    pub kind: WorkerKind,
}

/// Why [`Runtime::try_run`](super::Runtime::try_run) failed, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure<E = Error> {
    /// The error of the task or the orchestrator. A panic or a lost handle is an [`Error`], converted.
    pub error: E,
    /// The task that failed, or `None` if the orchestrator did.
    pub task: Option<TaskId>,
}

impl<E: fmt::Display> fmt::Display for Failure<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(TaskId { number, kind }) = self.task {
            write!(f, "task {number} of kind `{}`: ", kind.0)?;
        }
        self.error.fmt(f)
    }
}

// Boxed errors and `anyhow::Error` do not implement `Error` themselves, so `E` need not.
impl<E: fmt::Debug + fmt::Display> std::error::Error for Failure<E> {}
