//! A fast, lean global allocator that gives memory back.
//!
//! ```
//! #[global_allocator]
//! static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
//! ```

// Loom builds leave out the real primitives and the tests that loom cannot run.
#![cfg_attr(all(test, loom), allow(dead_code, unused_imports))]

mod cache;
mod fit;
mod global;
mod heap;
mod learn;
mod lock;
mod os;
mod refill;
mod size_class;
mod sync;

pub use global::BanditAlloc;
pub use heap::Corruption;
pub use refill::{purge, verify};
