//! The structures that the heap is built from. They take no lock, and know nothing of the heap.

pub(super) mod depot;
pub(super) mod evidence;
pub(super) mod extent;
pub(super) mod frames;
pub(super) mod free_extents;
pub(super) mod idle;
pub(super) mod metadata;
pub(super) mod page_map;
pub(super) mod pressure;
pub(super) mod regions;
pub(super) mod shelf;
pub(super) mod span;
pub(super) mod units;
pub(super) mod watches;
