//! Each thread's distance to its next sample, and how the profiler steps out of its own way.

use core::cell::Cell;

/// How many bytes a writer may allocate before its room is adjusted.
pub(super) const STEP: usize = 256 << 10;

pub(super) struct Sampler {
    /// The bytes until the next sample are these two together. The first stops at [`RECHECK`].
    pub(super) countdown: Cell<usize>,
    pub(super) reserve: Cell<usize>,
    /// The mean that they were drawn with, and the generation that it was read in.
    pub(super) interval: Cell<Option<usize>>,
    pub(super) generation: Cell<u32>,
    pub(super) random: Cell<u64>,
    /// Set while the profiler itself runs.
    pub(super) paused: Cell<bool>,
}

thread_local! {
    pub(super) static SAMPLER: Sampler = const {
        Sampler {
            countdown: Cell::new(0),
            reserve: Cell::new(0),
            interval: Cell::new(None),
            generation: Cell::new(0),
            random: Cell::new(0),
            paused: Cell::new(false),
        }
    };
}

/// Runs `work` without sampling what it allocates, or letting that bring the next sample closer.
pub(super) fn unsampled<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool, usize);
    impl Drop for Restore {
        fn drop(&mut self) {
            SAMPLER.with(|sampler| (sampler.paused.set(self.0), sampler.countdown.set(self.1)));
        }
    }
    let _restore = SAMPLER.with(|sampler| {
        Restore(
            sampler.paused.replace(true),
            sampler.countdown.replace(STEP),
        )
    });
    work()
}
