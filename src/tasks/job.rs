//! A task's closure with its type erased, stored in place instead of in a box.

use super::graph::TaskIndex;
use super::shared::Shared;
use super::{Args, View};
use crate::sync::Arc;

type Runner = unsafe fn(*mut u8, &Arc<Shared>, TaskIndex);

#[repr(C)]
pub(super) struct Job<F, R> {
    runner: Runner,
    regions: R,
    body: F,
}

impl<F: FnOnce(R, &Arc<Shared>, TaskIndex), R: Copy> Job<F, R> {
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
            unsafe { A::prepare(regions) };
            body(regions, shared, task);
        }
    }
}

/// Runs a job, or only drops it if the run has failed.
///
/// # Safety
/// `job` points to a [`Job`] that has not been run, and whose body may run on this thread now.
#[inline]
pub(super) unsafe fn run(job: *mut u8, shared: &Arc<Shared>, task: TaskIndex) {
    // SAFETY: every `Job` starts with the runner for its own type.
    unsafe { job.cast::<Runner>().read()(job, shared, task) }
}
