//! A large block that keeps being reallocated.

use super::Job;
use std::hint::black_box;

const ELEMENTS: usize = (128 << 20) / size_of::<u64>();

/// Pushes onto an empty `Vec` until it holds 128 MiB, drops it, and repeats.
pub fn run(job: &Job) -> u64 {
    let grow = |_| {
        let mut values = Vec::new();
        for value in 0..ELEMENTS as u64 {
            values.push(value);
        }
        // One value from each page shows that every move kept the contents.
        black_box(values).iter().step_by(512).sum::<u64>()
    };
    (0..job.times(5)).map(grow).sum()
}
