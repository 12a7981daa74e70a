//! What banditalloc aims for on a workload.

use serde::Serialize;

/// A figure that a workload reports, and the bound that banditalloc is to keep on it.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Goal {
    /// The name under which the workload reports it.
    pub figure: &'static str,
    /// Where it should lie.
    pub bound: Bound,
}

/// A limit on a figure, which may follow from the same figure on other allocators.
#[derive(Clone, Copy, Debug, Serialize)]
pub enum Bound {
    /// No more than this.
    AtMost(f64),
    /// No less than this.
    AtLeast(f64),
    /// No more than 1.25 times the leaner of jemalloc and the system allocator, plus 16 MiB.
    NearLeanest,
    /// No more than this many times mimalloc's.
    TimesMimalloc(f64),
}
