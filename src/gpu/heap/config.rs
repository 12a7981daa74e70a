//! What a user chooses about a heap.

use crate::gpu::EventRing;

/// The shape of a [`Heap`](super::Heap). [`Heap::new`](super::Heap::new) checks every value.
///
/// ```
/// use banditalloc::gpu::HeapConfig;
///
/// let meshes = HeapConfig::new("meshes", 16 << 20).max_block(4096);
/// let nodes = HeapConfig::node_pool("nodes", 64, 2_000_000);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct HeapConfig<'a> {
    pub(super) name: &'a str,
    pub(super) shape: Shape,
    pub(super) max_block: u32,
    pub(super) lists: u32,
    pub(super) list_depth: u32,
    pub(super) clear_budget: u64,
    pub(super) events: Option<&'a EventRing>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    Variable { bytes: u64 },
    Nodes { bytes: u32, count: u32 },
}

impl<'a> HeapConfig<'a> {
    /// A heap of `bytes` bytes, up to the device's binding limit, for blocks of any size.
    ///
    /// `name` is a lower-case identifier, and the prefix of the heap's WGSL: a heap named `meshes`
    /// has `meshes_alloc` and `MESHES_NULL`.
    pub fn new(name: &'a str, bytes: u64) -> Self {
        Self {
            name,
            shape: Shape::Variable { bytes },
            max_block: 1 << 20,
            lists: 256,
            list_depth: 256,
            clear_budget: 0,
            events: None,
        }
    }

    /// A heap of exactly `count` blocks of `node_bytes` bytes, rounded up to a multiple of 16.
    /// It never fragments, so its `collect` is the cheapest.
    pub fn node_pool(name: &'a str, node_bytes: u32, count: u32) -> Self {
        Self {
            shape: Shape::Nodes {
                bytes: node_bytes,
                count,
            },
            ..Self::new(name, 0)
        }
    }

    /// The largest request to serve, up to 64 MiB. The default is 1 MiB. A node pool ignores it.
    pub fn max_block(mut self, bytes: u32) -> Self {
        self.max_block = bytes;
        self
    }

    /// How many free lists the workgroups share, from 1 to 1,024. The default is 256.
    pub fn lists(mut self, lists: u32) -> Self {
        self.lists = lists;
        self
    }

    /// The most nodes that one of a node pool's lists keeps in stock, from 8 to 4,096; a small pool
    /// may keep fewer. The default is 256. Allocations beyond it in one round use the shared list.
    pub fn list_depth(mut self, blocks: u32) -> Self {
        self.list_depth = blocks;
        self
    }

    /// How many bytes of freed memory each collect may clear, so that zeroed allocations need not.
    /// The default is none. It is spent in whole nodes, or in steps of 512 bytes, and rounded up to
    /// one of those.
    pub fn clear_budget(mut self, bytes: u64) -> Self {
        self.clear_budget = bytes;
        self
    }

    /// Where `collect` logs a [`Pressure`](super::Pressure) event after allocations have failed.
    /// The ring must be on the same device; your shaders need not bind it.
    pub fn events(mut self, ring: &'a EventRing) -> Self {
        self.events = Some(ring);
        self
    }
}
