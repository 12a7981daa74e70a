//! Setting up worker threads, and running an orchestrator on them.

use super::shared::{Cause, Shared};
use super::window::Window;
use super::{Error, Failure, Orchestrator};
use crate::sync::thread::{self, JoinHandle};
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// A kind of worker, told apart by its name. Each kind has its own ready queue and threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WorkerKind(pub &'static str);

/// The settings of a [`Runtime`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    ring_bytes: usize,
    window: usize,
    workers: Vec<(WorkerKind, usize)>,
}

impl Builder {
    /// Sets the size of the ring for task outputs. The default is 16 MiB.
    pub fn ring_bytes(mut self, bytes: usize) -> Self {
        self.ring_bytes = bytes;
        self
    }

    /// Sets how far the orchestrator may run ahead of the oldest unfinished task: a power of two
    /// up to 65,536. The default is 1,024.
    pub fn window(mut self, tasks: usize) -> Self {
        self.window = tasks;
        self
    }

    /// Sets the number of threads of one kind.
    pub fn workers(mut self, kind: WorkerKind, threads: usize) -> Self {
        self.workers.retain(|&(other, _)| other != kind);
        self.workers.push((kind, threads));
        self
    }

    /// Allocates the rings and starts the threads.
    ///
    /// # Errors
    /// If a setting is zero or out of range, or the system refuses the ring or a thread.
    pub fn build(self) -> Result<Runtime, Error> {
        if let Some(&(kind, _)) = self.workers.iter().find(|&&(_, threads)| threads == 0) {
            return Err(Error::NoWorkers(kind));
        }
        let kinds = self.workers.iter().map(|&(kind, _)| kind).collect();
        let mut runtime = Runtime {
            window: Window::new(self.window, self.ring_bytes, kinds)?,
            threads: Vec::new(),
        };
        for (queue, &(kind, threads)) in self.workers.iter().enumerate() {
            for number in 0..threads {
                let shared = runtime.window.shared.clone();
                let thread = thread::Builder::new()
                    .name(format!("{}-{number}", kind.0.escape_debug()))
                    .spawn(move || Shared::work(&shared, queue))
                    .map_err(|error| Error::Spawn(error.to_string()))?;
                runtime.threads.push(thread);
            }
        }
        Ok(runtime)
    }
}

/// Worker threads and the rings that feed them. See the [module](super) for an example.
///
/// Dropping it stops and joins the threads.
pub struct Runtime {
    window: Window,
    threads: Vec<JoinHandle<()>>,
}

/// What a [`Runtime`] has done since it was built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Tasks submitted.
    pub tasks: u64,
    /// The size of the ring for outputs.
    pub ring_bytes: usize,
    /// The most of that ring that was in use at once.
    pub peak_ring_bytes: usize,
}

impl Runtime {
    /// The default settings, with no workers yet.
    pub fn builder() -> Builder {
        Builder {
            ring_bytes: 16 << 20,
            window: 1024,
            workers: Vec::new(),
        }
    }

    /// Calls `orchestrate` on this thread, then waits for every task that it submitted.
    ///
    /// If a task panics, or `orchestrate` panics or returns an error, the run fails: tasks that
    /// have started are waited for and the rest are skipped. The runtime can run again.
    /// [`try_run`](Self::try_run) also takes errors of your own, and says which task failed.
    ///
    /// # Errors
    /// [`Error::Panicked`] or [`Error::Abandoned`] if a task was the first to fail, even if
    /// `orchestrate` ignored that; otherwise whatever `orchestrate` returns.
    pub fn run<'env, R>(
        &mut self,
        orchestrate: impl for<'run> FnOnce(&mut Orchestrator<'run, 'env>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.try_run(orchestrate).map_err(|failure| failure.error)
    }

    /// As [`run`](Self::run), but the orchestrator and its tasks fail with an error type of yours,
    /// and a failure says which task it was.
    ///
    /// ```
    /// # use banditalloc::tasks::*;
    /// # const PARSE: WorkerKind = WorkerKind("parse");
    /// # let mut runtime = Runtime::builder().workers(PARSE, 2).build()?;
    /// #[derive(Debug, thiserror::Error)]
    /// enum Trouble {
    ///     #[error(transparent)]
    ///     Runtime(#[from] Error),
    ///     #[error("not a number")]
    ///     Text(#[from] std::num::ParseIntError),
    /// }
    ///
    /// let outcome: Result<(), Failure<Trouble>> = runtime.try_run(|run| {
    ///     run.scope(|scope| {
    ///         for text in ["1", "2", "three", "4"] {
    ///             scope.try_submit(PARSE, New::<u32>::items(1), move |number| {
    ///                 number[0] = text.parse()?;
    ///                 Ok(())
    ///             })?;
    ///         }
    ///         Ok(())
    ///     })
    /// });
    /// let failure = outcome.unwrap_err();
    /// assert!(matches!(failure.error, Trouble::Text(_)));
    /// assert_eq!(failure.task.unwrap().number, 2);
    /// assert_eq!(failure.to_string(), "task 2 of kind `parse`: not a number");
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// The first task's failure, even if `orchestrate` ignored it; otherwise `orchestrate`'s.
    pub fn try_run<'env, R, E: From<Error> + 'static>(
        &mut self,
        orchestrate: impl for<'run> FnOnce(&mut Orchestrator<'run, 'env, E>) -> Result<R, E>,
    ) -> Result<R, Failure<E>> {
        let window = &mut self.window;
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            // SAFETY: nothing can skip the drain below, and `'env` outlives this call.
            orchestrate(&mut unsafe { Orchestrator::new(window) })
        }));
        if !matches!(outcome, Ok(Ok(_))) {
            window.shared.fail(None, Error::Cancelled.into());
        }
        let task = window.drain();
        let cause = window.shared.take_failure().filter(|_| task.is_some());
        let result = outcome.unwrap_or_else(|payload| resume_unwind(payload));
        let Some(Cause { error, own }) = cause else {
            return result.map_err(|error| Failure { error, task });
        };
        let own = own.and_then(|own| own.downcast().ok());
        let error = own.map_or_else(|| error.into(), |own| *own);
        Err(Failure { error, task })
    }

    /// Counts since the runtime was built.
    pub fn stats(&self) -> Stats {
        Stats {
            tasks: self.window.submitted(),
            ring_bytes: self.window.outputs.capacity(),
            peak_ring_bytes: self.window.outputs.peak(),
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        for queue in &self.window.shared.queues {
            queue.close();
        }
        for thread in self.threads.drain(..) {
            // Workers catch their tasks' panics, so there is nothing to report.
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Runtime").field(&self.stats()).finish()
    }
}
