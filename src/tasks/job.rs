//! A task's closure with its type erased, stored in place unless there is no room.

use super::graph::TaskIndex;
use super::shared::{Runner, Shared, run_job};
use super::{Args, View};
use crate::sync::Arc;
use std::mem::ManuallyDrop;
use std::ptr;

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
    /// As for [`run_job`], and the job is a `Self` whose regions were bound from an `A`.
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
    /// Moves the job to the heap, and gives what [`run_job`] takes.
    #[cold]
    pub(super) fn into_boxed(self) -> *mut u8 {
        let runner: Runner = |boxed, shared, task| {
            // SAFETY: this runner is only found at the start of such a box, and is called once.
            // The job moves out of it, and running moves it on.
            unsafe {
                let mut job = ManuallyDrop::new(Box::from_raw(boxed.cast::<Boxed<F, R>>()).job);
                run_job(ptr::from_mut(&mut job).cast(), shared, task);
            }
        };
        Box::into_raw(Box::new(Boxed { runner, job: self })).cast()
    }
}
