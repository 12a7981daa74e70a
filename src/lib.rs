//! A fast, lean global allocator that gives memory back.
//!
//! ```
//! #[global_allocator]
//! static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
//! ```

// Loom builds leave out the real primitives and the tests that loom cannot run.
#![cfg_attr(all(test, loom), allow(dead_code, unused_imports))]
// Without an OS layer nothing allocates from the heap, which stays for the rest of the API.
#![cfg_attr(not(native), allow(dead_code))]

#[cfg(feature = "allocator-api2")]
mod allocator_api;
mod background;
mod cache;
#[cfg(feature = "checked")]
mod checked;
mod config;
mod control;
mod fast_path;
mod fit;
#[cfg_attr(not(native), path = "fallback.rs")]
mod global;
#[cfg(feature = "gpu")]
pub mod gpu;
mod heap;
mod hooks;
mod learn;
mod lock;
#[cfg(feature = "malloc")]
pub mod malloc;
#[cfg(feature = "mcts")]
pub mod mcts;
mod os;
mod prefetch;
#[cfg(feature = "profile")]
pub mod profile;
mod refill;
pub mod ring;
mod size_class;
mod stats;
mod sync;
#[cfg(feature = "tasks")]
pub mod tasks;

pub use config::Config;
#[cfg(fuzzing)]
pub use config::fuzz_settings;
pub use control::{
    config, configure, purge, reset_policy, start_background, stop_background, verify,
};
pub use global::BanditAlloc;
pub use heap::Corruption;
pub use learn::policy::ARM_COUNT;
pub use stats::{ClassStats, Stats, stats};
