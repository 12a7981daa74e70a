//! Why a runtime refuses, and why a run fails.

use super::WorkerKind;
use crate::ring::RingError;

/// Why a call was refused, or why a run failed.
///
/// A refused submission changes nothing, and the run may go on. The last three variants mean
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
}
