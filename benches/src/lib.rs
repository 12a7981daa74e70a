//! The code that every contestant of the race shares: the workloads, and taking one sample.

pub mod contestant;
pub mod memory;
pub mod process;
pub mod workloads;
