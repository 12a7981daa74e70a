//! The global allocator. `docs/architecture.md` gives the order of its layers.

mod alarm;
#[cfg(feature = "allocator-api2")]
mod allocator_api;
mod background;
mod cache;
#[cfg(feature = "checked")]
mod checked;
pub(crate) mod config;
pub(crate) mod control;
mod fast_path;
#[cfg_attr(not(native), path = "forwarding.rs")]
pub(crate) mod global;
pub(crate) mod heap;
mod life;
#[cfg(feature = "malloc")]
pub mod malloc;
#[cfg(feature = "profile")]
pub mod profile;
mod refill;
mod reporting;
mod slow_path;
pub(crate) mod stats;
