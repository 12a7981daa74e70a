//! A fast, lean global allocator that gives memory back.
//!
//! ```
//! #[global_allocator]
//! static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
//! ```

// Loom builds leave out the real primitives and the tests that loom cannot run.
#![cfg_attr(all(test, loom), allow(dead_code, unused_imports))]

mod background;
mod cache;
mod config;
mod control;
mod fit;
mod global;
#[cfg(feature = "gpu")]
pub mod gpu;
mod heap;
mod learn;
mod lock;
mod os;
mod refill;
pub mod ring;
mod size_class;
mod stats;
mod sync;
#[cfg(feature = "tasks")]
pub mod tasks;

pub use config::Config;
pub use control::{
    config, configure, purge, reset_policy, start_background, stop_background, verify,
};
pub use global::BanditAlloc;
pub use heap::Corruption;
pub use learn::policy::ARM_COUNT;
pub use stats::{ClassStats, Stats, stats};
