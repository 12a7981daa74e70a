//! What the orchestrator's code calls.

use super::accesses::FEW_REGIONS;
use super::args::{Args, Draft, Raw};
use super::graph::TaskIndex;
use super::job::Job;
use super::map::lent_group;
use super::region::{Origin, Region, Source};
use super::shared::{Cause, Shared};
use super::window::Window;
use super::{Completion, Error, View, WorkerKind};
use crate::ring::ALIGN;
use crate::sync::Arc;
use std::fmt;
use std::marker::PhantomData;
use std::num::NonZero;
use std::ptr::NonNull;

/// Keeps the parameters from shrinking or growing, so that two handles can never be swapped.
type Invariant<'a, 'b, E> = PhantomData<fn(&'a (), &'b (), E) -> (&'a (), &'b (), E)>;

/// The handle of one [run](super::Runtime::run). Tasks may borrow whatever outlives `'run`, which
/// is anything from outside the run (`'env`), as with [`std::thread::scope`]. `E` is the run's
/// [error type](super::Runtime::try_run).
pub struct Orchestrator<'run, 'env: 'run, E = Error> {
    window: &'run mut Window,
    lent: u8,
    lifetimes: Invariant<'run, 'env, E>,
}

impl<'run, 'env, E> Orchestrator<'run, 'env, E> {
    /// # Safety
    /// The handle goes only to code that works for any `'run`, and so can borrow for `'run` only
    /// what outlives `'env`. The window is drained within `'env`, even on a panic.
    pub(super) unsafe fn new(window: &'run mut Window) -> Self {
        Self {
            window,
            lent: 0,
            lifetimes: PhantomData,
        }
    }

    /// Lends a slice for the rest of the run, so that tasks can write parts of it.
    ///
    /// Data that is only read needs no lending: pass it to [`In`](super::In), or capture it.
    pub fn lend<T: Send + Sync + 'static>(&mut self, items: &'run mut [T]) -> Region<'run, T> {
        self.lent = self.lent.wrapping_add(1);
        let origin = Origin {
            runtime: self.window.id(),
            group: lent_group(self.lent),
        };
        // SAFETY: the unique borrow outlasts every task of the run.
        unsafe { Region::new(items.into(), origin) }
    }

    /// Begins a scope, calls `body`, and ends the scope without waiting for its tasks.
    ///
    /// The scope holds the [`New`](super::New) outputs made in it. After it ends, each block of
    /// them is reclaimed when its producer and consumers are done.
    ///
    /// # Errors
    /// Whatever `body` returns.
    pub fn scope<R>(
        &mut self,
        body: impl for<'scope> FnOnce(&mut Scope<'scope, 'run, E>) -> Result<R, E>,
    ) -> Result<R, E> {
        body(&mut Scope {
            window: self.window,
            lifetimes: PhantomData,
        })
    }
}

/// An open scope, in which tasks are submitted. Their outputs can be named during `'scope`.
pub struct Scope<'scope, 'run: 'scope, E = Error> {
    window: &'scope mut Window,
    lifetimes: Invariant<'scope, 'run, E>,
}

impl<'scope, 'run, E> Scope<'scope, 'run, E> {
    /// Submits a task, which is complete when `body` returns. It runs on a worker of `kind` after
    /// every earlier task that writes what it reads, or that reads or writes what it writes.
    ///
    /// Waits while the window or the ring is full. Returns the [`Region`] of each
    /// [`New`](super::New) in `args`, in its place.
    ///
    /// # Errors
    /// If the task is refused, which changes nothing, or the run has failed. See [`Error`].
    #[inline]
    pub fn submit<A: Args<'run>>(
        &mut self,
        kind: WorkerKind,
        args: A,
        body: impl for<'t> FnOnce(<A::View as View>::At<'t>) + Send + 'run,
    ) -> Result<A::Outputs<'scope>, Error> {
        // SAFETY: the running task has its regions, and the view cannot leave `body`.
        self.submit_raw(kind, args, |raw, _, _| body(unsafe { A::View::at(raw) }))
    }

    /// As [`submit`](Self::submit), but an error from `body` fails the run, which returns it. See
    /// [`Runtime::try_run`](super::Runtime::try_run) for an example.
    ///
    /// # Errors
    /// As for [`submit`](Self::submit).
    #[inline]
    pub fn try_submit<A: Args<'run>>(
        &mut self,
        kind: WorkerKind,
        args: A,
        body: impl for<'t> FnOnce(<A::View as View>::At<'t>) -> Result<(), E> + Send + 'run,
    ) -> Result<A::Outputs<'scope>, Error>
    where
        E: Send + 'static,
    {
        self.submit_raw(kind, args, |raw, shared, task| {
            // SAFETY: the running task has its regions, and the view cannot leave `body`.
            if let Err(error) = body(unsafe { A::View::at(raw) }) {
                shared.fail(Some(task), Cause::own(error));
            }
        })
    }

    /// Submits a task that something else will complete, such as a device's callback.
    ///
    /// It is ordered as with [`submit`](Self::submit), but `body` gets a [`Completion`] to pass
    /// on, and the worker is free as soon as `body` returns.
    ///
    /// ```
    /// # use banditalloc::tasks::*;
    /// # const DEVICE: WorkerKind = WorkerKind("device");
    /// # let mut runtime = Runtime::builder().workers(DEVICE, 1).build()?;
    /// let answer = runtime.run(|run| {
    ///     run.scope(|scope| {
    ///         let result = scope.submit_deferred(DEVICE, New::<u32>::items(1), |mut task| {
    ///             std::thread::spawn(move || {
    ///                 task.access(|result| result[0] = 42)?;
    ///                 task.complete()
    ///             });
    ///         })?;
    ///         Ok(scope.read(result)?[0])
    ///     })
    /// })?;
    /// assert_eq!(answer, 42);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`submit`](Self::submit).
    pub fn submit_deferred<A: Args<'run>>(
        &mut self,
        kind: WorkerKind,
        args: A,
        body: impl FnOnce(Completion<A::View, E>) + Send + 'run,
    ) -> Result<A::Outputs<'scope>, Error> {
        self.submit_raw(kind, args, |raw, shared, task| {
            // SAFETY: this is the running task, and it keeps no other way to its regions.
            body(unsafe { Completion::new(shared, task, raw) });
        })
    }

    /// Opens a scope within this one. Every enclosing scope holds an output, so those made in
    /// `body` may be returned from it, and stay in the ring until the outermost scope ends.
    ///
    /// # Errors
    /// Whatever `body` returns.
    pub fn scope<R>(&mut self, body: impl FnOnce(&mut Self) -> Result<R, E>) -> Result<R, E> {
        body(self)
    }

    /// Waits for the tasks that write `source` and shows it, so that control flow can depend on it.
    ///
    /// # Errors
    /// If the run has failed, or the region is another runtime's.
    pub fn read<S: Source<'run>>(
        &mut self,
        source: S,
    ) -> Result<<S::Shared as View>::At<'_>, Error> {
        self.window.wait_for_writers(source.claim())?;
        // SAFETY: its writers ran, and while `self` is borrowed none can be submitted and the
        // scope cannot end.
        Ok(unsafe { S::Shared::at(source.raw()) })
    }

    #[inline]
    fn submit_raw<A: Args<'run>, F>(
        &mut self,
        kind: WorkerKind,
        args: A,
        body: F,
    ) -> Result<A::Outputs<'scope>, Error>
    where
        F: FnOnce(Raw<'run, A>, &Arc<Shared>, TaskIndex) + Send,
    {
        let queue = self.window.begin(kind, size_of::<Job<F, Raw<'run, A>>>())?;
        let mut draft = Draft {
            window: self.window,
            output_bytes: 0,
            // Empty outputs take no block, but are still aligned.
            next_output: NonNull::without_provenance(const { NonZero::new(ALIGN).unwrap() }),
        };
        args.declare(&mut draft)?;
        if A::REGIONS > FEW_REGIONS {
            draft.window.accesses.check_many()?;
        }
        if draft.output_bytes > 0 {
            draft.next_output = draft.window.alloc_outputs(draft.output_bytes)?;
        }
        // SAFETY: the block is as declared, and this scope holds it. The job touches only what
        // `args` claimed. All callers' bodies are `Send` and outlive `'run`, as do untracked
        // inputs, so they last until the run has drained the window.
        unsafe {
            let (raw, outputs) = args.bind(&mut draft);
            self.window.commit(queue, Job::new::<A>(raw, body));
            Ok(outputs)
        }
    }
}

impl<E> Drop for Scope<'_, '_, E> {
    fn drop(&mut self) {
        self.window.end_scope();
    }
}

impl<E> fmt::Debug for Orchestrator<'_, '_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Orchestrator").finish_non_exhaustive()
    }
}

impl<E> fmt::Debug for Scope<'_, '_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").finish_non_exhaustive()
    }
}
