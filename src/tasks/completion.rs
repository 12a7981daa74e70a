//! Completing a task from outside its worker.

use super::graph::TaskIndex;
use super::shared::{Cause, Shared, Ticket};
use super::{Error, View};
use crate::sync::Arc;
use std::fmt;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// The right to use a deferred task's regions and to complete it, from any thread at any time.
/// See [`Scope::submit_deferred`](super::Scope::submit_deferred).
///
/// `V` is what the task sees, written with `'static`, such as `(&'static [u8], &'static mut [u8])`.
/// `E` is the error type of the run.
///
/// Dropping the handle fails the run with [`Error::Abandoned`]. If the run fails for any reason,
/// it stops waiting for the handle, whose methods then return [`Error::Cancelled`]. Otherwise it
/// waits without limit: a leaked handle looks the same as a slow device.
#[must_use = "dropping the handle fails the run"]
pub struct Completion<V: View, E = Error> {
    shared: Arc<Shared>,
    ticket: Ticket,
    regions: V::Raw,
    completed: bool,
    /// Invariant, since the run finds its error again by the type.
    error: PhantomData<fn(E) -> E>,
}

// SAFETY: the raw pointers stand for views, whose items are `Send` and `Sync`.
unsafe impl<V: View, E> Send for Completion<V, E> {}
// SAFETY: a shared handle gives access to nothing.
unsafe impl<V: View, E> Sync for Completion<V, E> {}

impl<V: View, E> Completion<V, E> {
    /// # Safety
    /// The caller is running `task`, and hands over its written `regions`.
    pub(super) unsafe fn new(shared: &Arc<Shared>, task: TaskIndex, regions: V::Raw) -> Self {
        Self {
            shared: shared.clone(),
            ticket: shared.defer(task),
            regions,
            completed: false,
            error: PhantomData,
        }
    }

    /// Calls `body` with the task's regions. A panic in it fails the run and then continues.
    ///
    /// # Errors
    /// [`Error::Cancelled`], without calling `body`, if the run has failed.
    pub fn access<R>(&mut self, body: impl for<'t> FnOnce(V::At<'t>) -> R) -> Result<R, Error> {
        self.shared.unpark(self.ticket)?;
        let regions = self.regions.clone();
        // SAFETY: the task cannot finish until it is parked again, so its regions are still its
        // own, and the view cannot leave `body`.
        let outcome = catch_unwind(AssertUnwindSafe(|| body(unsafe { V::at(regions) })));
        if let Err(payload) = &outcome {
            (self.shared).fail(Some(self.ticket.task), Cause::panic(&**payload));
        }
        self.shared.park(self.ticket);
        outcome.map_err(|payload| resume_unwind(payload))
    }

    /// Completes the task. Its consumers may start once its closure has also returned.
    ///
    /// # Errors
    /// [`Error::Cancelled`] if the run has failed.
    pub fn complete(mut self) -> Result<(), Error> {
        self.completed = true;
        self.shared.unpark(self.ticket)?;
        self.shared.complete(self.ticket);
        Ok(())
    }

    /// Fails the task, and so the run, with `error`. If the run has already failed, that stands.
    ///
    /// ```
    /// # use banditalloc::tasks::*;
    /// # const DEVICE: WorkerKind = WorkerKind("device");
    /// # let mut runtime = Runtime::builder().workers(DEVICE, 1).build()?;
    /// let outcome = runtime.try_run::<_, Box<dyn std::error::Error + Send + Sync>>(|run| {
    ///     run.scope(|scope| Ok(scope.submit_deferred(DEVICE, (), |task| task.fail("lost".into()))?))
    /// });
    /// assert_eq!(outcome.unwrap_err().to_string(), "task 0 of kind `device`: lost");
    /// # Ok::<(), Error>(())
    /// ```
    pub fn fail(mut self, error: E)
    where
        E: Send + 'static,
    {
        self.end_with(Cause::own(error));
    }

    fn end_with(&mut self, cause: Cause) {
        self.completed = true;
        if self.shared.unpark(self.ticket).is_ok() {
            // Its destructor may panic, so it runs after the hold is given up.
            let _unused = self.shared.fail(Some(self.ticket.task), cause);
            self.shared.complete(self.ticket);
        }
    }
}

impl<V: View, E> Drop for Completion<V, E> {
    fn drop(&mut self) {
        if !self.completed {
            self.end_with(Error::Abandoned.into());
        }
    }
}

impl<V: View, E> fmt::Debug for Completion<V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Completion").field(&self.ticket).finish()
    }
}
