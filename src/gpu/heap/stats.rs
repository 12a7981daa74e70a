//! What a heap tells the host.

use super::books::{Counter, Header};
use super::geometry::{Geometry, Kind};
use crate::gpu::Event;

/// A heap's state at its last `collect`, and its counts since it was made.
///
/// Live, free and bump bytes add up to the capacity. Blocks count at their usable size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapStats {
    /// How many collects had run, modulo 2^32.
    pub collects: u32,
    /// Bytes in live blocks.
    pub live_bytes: u64,
    /// Bytes in free blocks.
    pub free_bytes: u64,
    /// How many free blocks there are: a pool's freed nodes, or the holes between live blocks.
    pub free_blocks: u64,
    /// Bytes at the end of the heap that the bump pointer has yet to hand out.
    pub bump_bytes: u64,
    /// No byte from this offset on has ever been part of a block.
    pub high_water_bytes: u64,
    /// Successful allocations.
    pub allocations: u64,
    /// Allocations that reused memory below the high-water mark.
    pub reused: u64,
    /// Allocations from a node pool's shared list; in other heaps, requests that searched the tree.
    pub shared_pops: u64,
    /// Allocations from another workgroup's list, in a node pool.
    pub steals: u64,
    /// Allocations from the bump pointer.
    pub bumps: u64,
    /// Allocations that found no memory.
    pub failures: u64,
    /// Requests for zero bytes or for more than the largest block.
    pub bad_sizes: u64,
    /// Zeroed allocations that had to clear their block.
    pub clears: u64,
    /// Bytes that collects have cleared.
    pub cleared_bytes: u64,
    /// Blocks freed.
    pub frees: u64,
    /// Frees that found their workgroup's list full, and went to the shared list, in a node pool.
    pub overflows: u64,
    /// Frees of a block that was already free.
    pub double_frees: u64,
    /// Frees of a handle whose memory has been reused, or that never named a block.
    pub stale_frees: u64,
    /// Batches that `collect` moved between the workgroups' lists and a node pool's shared one.
    pub transfers: u64,
    /// Collects that joined freed blocks to the holes. A node pool has none.
    pub sweeps: u64,
    /// The batch size, in blocks, that the learner has put in force; 1 outside a node pool.
    pub batch: u32,
}

impl HeapStats {
    pub(super) fn new(header: &Header, geometry: &Geometry) -> Self {
        let total = |counter| header.total(counter);
        let free = match geometry.kind {
            Kind::Nodes { .. } => header.free_blocks,
            Kind::Holes => {
                (geometry.units.saturating_sub(header.live)).saturating_sub(header.bump_room)
            }
        };
        Self {
            collects: header.generation,
            live_bytes: geometry.bytes(header.live),
            free_bytes: geometry.bytes(free),
            free_blocks: header.free_blocks.into(),
            cleared_bytes: total(Counter::ClearedUnits).wrapping_mul(geometry.unit_bytes.into()),
            bump_bytes: geometry.bytes(header.bump_room),
            high_water_bytes: geometry.bytes(header.high_water),
            allocations: total(Counter::Allocations),
            reused: total(Counter::Allocations).saturating_sub(total(Counter::FreshBumps)),
            shared_pops: total(Counter::SharedPops),
            steals: total(Counter::Steals),
            bumps: total(Counter::FreshBumps).wrapping_add(total(Counter::ReusedBumps)),
            failures: total(Counter::Failures),
            bad_sizes: total(Counter::BadSizes),
            clears: total(Counter::Clears),
            frees: total(Counter::Frees),
            overflows: total(Counter::Overflows),
            double_frees: total(Counter::DoubleFrees),
            stale_frees: total(Counter::StaleFrees),
            transfers: total(Counter::Transfers),
            sweeps: total(Counter::Sweeps),
            batch: 1 << header.arm,
        }
    }

    /// How many blocks are live.
    pub fn live_blocks(&self) -> u64 {
        self.allocations.saturating_sub(self.frees)
    }
}

/// The event that a `collect` logs if allocations have failed since the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pressure {
    /// The [`id`](super::Heap::id) of the heap.
    pub heap: u32,
    /// How many allocations failed.
    pub failures: u32,
    /// Bytes in live blocks.
    pub live_bytes: u64,
    /// The size of the heap.
    pub capacity_bytes: u64,
}

impl Pressure {
    /// Decodes an event of the kind [`Event::PRESSURE`].
    pub fn from_event(event: &Event) -> Option<Self> {
        let [heap, failures, live, capacity, ..] = event.payload;
        (event.kind == Event::PRESSURE).then_some(Self {
            heap,
            failures,
            live_bytes: live.into(),
            capacity_bytes: capacity.into(),
        })
    }
}
