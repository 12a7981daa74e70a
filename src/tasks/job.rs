//! A task's closure with its type erased, stored in place unless there is no room.

use super::graph::TaskIndex;
use super::shared::Shared;
use super::{Args, View};
use crate::sync::Arc;
use std::mem::ManuallyDrop;
use std::ptr;

type Runner = unsafe fn(*mut u8, &Arc<Shared>, TaskIndex);

#[repr(C)]
pub(super) struct Job<F, R> {
    runner: Runner,
    regions: R,
    body: F,
}

impl<F: FnOnce(R, &Arc<Shared>, TaskIndex), R> Job<F, R> {
    #[inline]
    pub(super) fn new<'run, A: Args<'run, View: View<Raw = R>>>(regions: R, body: F) -> Self {
        Self {
            runner: Self::run::<A>,
            regions,
            body,
        }
    }

    /// # Safety
    /// As for [`run`], and the job is a `Self` whose regions were bound from an `A`.
    unsafe fn run<'run, A: Args<'run, View: View<Raw = R>>>(
        job: *mut u8,
        shared: &Arc<Shared>,
        task: TaskIndex,
    ) {
        // SAFETY: by the contract, this is the one move out of a valid job.
        let Self { regions, body, .. } = unsafe { job.cast::<Self>().read() };
        if !shared.has_failed() {
            // SAFETY: this is the running task.
            unsafe { A::prepare(&regions) };
            body(regions, shared, task);
        }
    }
}

/// A job on the heap, which is freed before it runs.
#[repr(C)]
struct Boxed<F, R> {
    runner: Runner,
    job: Job<F, R>,
}

impl<F, R> Job<F, R> {
    /// Moves the job to the heap, and gives what [`run`] takes.
    #[cold]
    pub(super) fn into_boxed(self) -> *mut u8 {
        let runner: Runner = |boxed, shared, task| {
            // SAFETY: this runner is only found at the start of such a box, and is called once.
            // The job moves out of it, and running moves it on.
            unsafe {
                let mut job = ManuallyDrop::new(Box::from_raw(boxed.cast::<Boxed<F, R>>()).job);
                run(ptr::from_mut(&mut job).cast(), shared, task);
            }
        };
        Box::into_raw(Box::new(Boxed { runner, job: self })).cast()
    }
}

/// Runs a job, or only drops it if the run has failed.
///
/// # Safety
/// `job` points to a [`Job`] or a [`Boxed`] that has not been run, and whose body may run on this
/// thread now.
#[inline]
pub(super) unsafe fn run(job: *mut u8, shared: &Arc<Shared>, task: TaskIndex) {
    // SAFETY: each of them starts with the runner for its own type.
    unsafe { job.cast::<Runner>().read()(job, shared, task) }
}
