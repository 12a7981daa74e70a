//! Memory management on the GPU, on your own [`wgpu`] device.
//!
//! - [`Heap`]: `alloc` and `free` inside WGSL compute shaders.
//! - [`EventRing`]: events from shaders to the host.
//!
//! `docs/gpu.md` lists the shader functions and the rules that a shader must follow.

mod device;
mod error;
mod events;
mod heap;
mod kernels;
#[cfg(test)]
mod layout_check;

pub use device::{read_buffer, request_device};
pub use error::Error;
pub use events::{Event, EventConfig, EventRing, EventStats};
pub use heap::{Heap, HeapConfig, HeapStats, Pressure};
/// The version of wgpu that this module works with.
pub use wgpu;
