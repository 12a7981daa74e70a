//! Completing a task from outside its worker.

use super::graph::TaskIndex;
use super::shared::{Shared, Ticket};
use super::{Error, View};
use crate::sync::Arc;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// The right to use a deferred task's regions and to complete it, from any thread at any time.
/// See [`Scope::submit_deferred`](super::Scope::submit_deferred).
///
/// `V` is what the task sees, written with `'static`, such as `(&'static [u8], &'static mut [u8])`.
///
/// Dropping the handle fails the run with [`Error::Abandoned`]. If the run fails for any reason,
/// it stops waiting for the handle, whose methods then return [`Error::Cancelled`]. Otherwise it
/// waits without limit: a leaked handle looks the same as a slow device.
#[must_use = "dropping the handle fails the run"]
pub struct Completion<V: View> {
    shared: Arc<Shared>,
    ticket: Ticket,
    regions: V::Raw,
    completed: bool,
}

// SAFETY: the raw pointers stand for views, whose items are `Send` and `Sync`.
unsafe impl<V: View> Send for Completion<V> {}
// SAFETY: a shared handle gives access to nothing.
unsafe impl<V: View> Sync for Completion<V> {}

impl<V: View> Completion<V> {
    /// # Safety
    /// The caller is running `task`, and hands over its written `regions`.
    pub(super) unsafe fn new(shared: &Arc<Shared>, task: TaskIndex, regions: V::Raw) -> Self {
        Self {
            shared: shared.clone(),
            ticket: shared.defer(task),
            regions,
            completed: false,
        }
    }

    /// Calls `body` with the task's regions. A panic in it fails the run and then continues.
    ///
    /// # Errors
    /// [`Error::Cancelled`], without calling `body`, if the run has failed.
    pub fn access<R>(&mut self, body: impl for<'t> FnOnce(V::At<'t>) -> R) -> Result<R, Error> {
        self.shared.unpark(self.ticket)?;
        // SAFETY: the task cannot finish until it is parked again, so its regions are still its
        // own, and the view cannot leave `body`.
        let outcome = catch_unwind(AssertUnwindSafe(|| body(unsafe { V::at(self.regions) })));
        if let Err(payload) = &outcome {
            self.shared.fail_with_panic(&**payload);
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
}

impl<V: View> Drop for Completion<V> {
    fn drop(&mut self) {
        if !self.completed && self.shared.unpark(self.ticket).is_ok() {
            self.shared.fail(Error::Abandoned);
            self.shared.complete(self.ticket);
        }
    }
}

impl<V: View> fmt::Debug for Completion<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Completion").field(&self.ticket).finish()
    }
}
