//! Memory management on the GPU, on your own [`wgpu`] device.
//!
//! - [`Heap`]: `alloc` and `free` inside WGSL compute shaders.
//! - [`Blueprint`]: the same heap as text and numbers, for a device of another wgpu version.
//! - [`EventRing`]: events from shaders to the host.
//! - [`BufferPool`]: ranges of large buffers, allocated by the host and reused after a [`Fence`].
//! - [`UploadRing`]: data that the host writes for one frame.
//!
//! Each that is given a device takes its queue from it and keeps that alive. wgpu panics if you
//! have dropped the queue before then.
//!
//! `docs/gpu.md` lists the shader functions and the rules that a shader must follow.

mod device;
mod error;
mod events;
mod fence;
mod heap;
mod kernels;
#[cfg(test)]
pub(crate) mod layout_check;
mod pool;
mod upload;

pub use device::{read_buffer, request_device};
pub use error::Error;
pub use events::{Event, EventConfig, EventRing, EventStats};
pub use fence::Fence;
pub use heap::{Blueprint, Heap, HeapConfig, HeapStats, Pressure};
pub use pool::{Access, BufferPool, PoolConfig, PoolRange, PoolStats};
pub use upload::{Upload, UploadRing};
/// The version of wgpu that this module works with.
pub use wgpu;

/// Compiles the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../docs/gpu.md")]
#[doc = include_str!("../../docs/gpu-engines.md")]
#[doc = include_str!("../../docs/gpu-events.md")]
#[doc = include_str!("../../docs/gpu-pool.md")]
struct Manual;
