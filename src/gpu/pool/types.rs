//! The plain values of the buffer pool's API.

use super::ranges::Ticket;
use wgpu::BufferUsages;

/// What a [`BufferPool`](super::BufferPool) holds. Its constructor checks every value.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct PoolConfig {
    pub(super) usage: BufferUsages,
    /// The least and the most that the pool grows by.
    pub(super) first_size: u64,
    pub(super) buffer_size: u64,
    pub(super) budget: u64,
}

impl PoolConfig {
    /// A pool of buffers with this usage. They can always be copied to and from, and never mapped.
    pub fn new(usage: BufferUsages) -> Self {
        Self {
            usage,
            first_size: 1 << 20,
            buffer_size: 32 << 20,
            budget: u64::MAX,
        }
    }

    /// The bytes that the pool grows by. By default it starts with 1 MiB and doubles, in steps of up
    /// to 32 MiB. A larger request gets a buffer of its own size.
    pub fn buffer_size(mut self, bytes: u64) -> Self {
        (self.first_size, self.buffer_size) = (bytes, bytes);
        self
    }

    /// The most bytes in all buffers together, rounded up to the pool's alignment. There is no
    /// limit by default. No buffer is made larger than a quarter of it unless one range needs that.
    pub fn budget(mut self, bytes: u64) -> Self {
        self.budget = bytes;
        self
    }
}

/// How shaders will bind a range. wgpu refuses a dispatch that binds one buffer both ways, so the
/// two kinds never share a buffer. The host may write to either. To read one pass's output in the
/// next, see [`alloc_apart`](super::BufferPool::alloc_apart).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Access {
    /// As read-only storage, uniforms, vertices, indices or indirect arguments.
    ReadOnly,
    /// As `read_write` storage.
    Writable,
}

/// A range of one of a pool's buffers. The pool refuses it once it has been freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PoolRange {
    pub(super) ticket: Ticket,
    /// `pool << SHELF_BITS | shelf`.
    pub(super) shelf: u32,
    pub(super) offset: u32,
    pub(super) size: u32,
}

impl PoolRange {
    /// Where the range starts in its buffer, in bytes.
    pub fn offset(&self) -> u64 {
        self.offset.into()
    }

    /// The size asked for, rounded up to the 4 bytes that copies and bindings need.
    pub fn size(&self) -> u64 {
        self.size.into()
    }
}

/// How a pool's memory is used. Ranges count with their rounding to the pool's alignment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolStats {
    /// How many buffers the pool holds.
    pub buffers: usize,
    /// Their bytes, which the budget limits.
    pub reserved_bytes: u64,
    /// Bytes in live ranges.
    pub live_bytes: u64,
    /// Bytes in freed ranges that still wait for a fence.
    pub pending_bytes: u64,
}
