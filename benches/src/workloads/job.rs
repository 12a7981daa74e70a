//! What every workload starts from: its job, and its random numbers.

use std::sync::Mutex;

/// What only banditalloc can be told to do.
#[derive(Clone, Copy)]
pub struct Controls {
    /// Gives all free memory back now.
    pub purge: fn(),
    /// Sets or lifts a limit on the heap, in bytes.
    pub set_limit: fn(Option<usize>),
    /// Reads its counters.
    pub tally: fn() -> Tally,
}

/// What banditalloc has counted.
#[derive(Clone, Copy)]
pub struct Tally {
    /// Times that it locked the whole heap.
    pub global_locks: u64,
    /// Times that it locked one shard.
    pub shard_locks: u64,
    /// Times that it refilled a thread's cache.
    pub refills: u64,
}

/// What a workload is given.
pub struct Job<'a> {
    /// Multiplies the number of repetitions. The size of the live heap stays the same.
    pub scale: f64,
    /// The text of the workload's [`Input`](super::Input), or nothing if it has none.
    pub input: &'a str,
    /// Present if the allocator has them.
    pub controls: Option<Controls>,
    figures: Mutex<Vec<(String, f64)>>,
}

impl<'a> Job<'a> {
    /// A job on which nothing is reported yet.
    pub fn new(scale: f64, input: &'a str) -> Self {
        Self {
            scale,
            input,
            controls: None,
            figures: Mutex::default(),
        }
    }

    /// Adds a figure to the sample, beside the time and the peak RSS that every sample has.
    pub fn report(&self, name: String, value: f64) {
        let mut figures = self.figures.lock().expect("no report panics");
        figures.push((name, value));
    }

    /// What was reported, in order.
    pub fn into_figures(self) -> Vec<(String, f64)> {
        self.figures.into_inner().expect("no report panics")
    }

    /// `base` repetitions at this job's scale, and at least one.
    pub(super) fn times(&self, base: usize) -> usize {
        ((base as f64 * self.scale).round() as usize).max(1)
    }

    /// `full`, or less if the job is scaled down: for sizes and pauses that define a workload.
    pub(super) fn up_to(&self, full: usize) -> usize {
        self.times(full).min(full)
    }

    /// How often to go over the input to cover `bytes` at this job's scale.
    pub(super) fn passes(&self, bytes: usize) -> usize {
        self.times(bytes).div_ceil(self.input.len().max(1))
    }
}

/// Every run draws the same numbers. Threads that draw at once each name their own `stream`.
pub fn seeded(stream: usize) -> fastrand::Rng {
    fastrand::Rng::with_seed(4141 + stream as u64)
}

/// A number below `bound`, which must fit in 32 bits. fastrand's unbiased ranges would cost
/// the inner loops as much as an allocation does.
#[inline]
pub fn below(rng: &mut fastrand::Rng, bound: usize) -> usize {
    ((u64::from(rng.u32(..)) * bound as u64) >> 32) as usize
}
