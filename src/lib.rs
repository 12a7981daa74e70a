//! A fast, lean global allocator that tunes itself and gives memory back.
//!
//! ```
//! #[global_allocator]
//! static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
//! ```
//!
//! That is all that a program needs. Threads allocate from private free lists, which a learner sizes
//! in the background. Once the heap has reached 8 MiB, memory that stays free for a second or two
//! goes back to the system.
//!
//! [`stats`] shows what the heap holds, [`purge`] gives free memory back at once, and [`configure`]
//! changes the settings, each of which also has an environment variable. [`ring`] is an arena for
//! buffers that die roughly in order.
//!
//! # Features
//!
//! Only the first is on by default.
//!
//! | feature | adds |
//! |---|---|
//! | `follow-privileges` | On Linux, wrappers of `prctl`, `capset`, `unshare` and `setns` that take the background thread along. |
//! | `profile` | The module `profile`: a sampling heap profiler that writes pprof. |
//! | `checked` | An abort, with one line, at a double free, a wrong layout, an overrun and the like. |
//! | `hit-counters` | Exact counts of fast-path hits in [`Stats`]. |
//! | `serde` | `Serialize` for [`Stats`]. |
//! | `allocator-api2` | That crate's `Allocator` trait, for single collections. |
//! | `malloc` | The module `malloc` and the macro `replace_malloc!`, for C dependencies. |
//! | `initial-exec` | Faster thread-local storage, for a shared library that is not loaded by `dlopen`. |
//! | `tasks` | The module `tasks`: a task runtime whose buffers come from a ring. |
//! | `gpu` | The module `gpu`: a heap for WGSL shaders, an event ring and a buffer pool, on wgpu. |
//! | `mcts` | The module `mcts`: an Othello engine that searches on that heap. |

// Loom builds leave out the real primitives and the tests that loom cannot run.
#![cfg_attr(all(test, loom), allow(dead_code, unused_imports))]
// Without an OS layer nothing allocates from the heap, which stays for the rest of the API.
#![cfg_attr(not(native), allow(dead_code))]

mod cpu;
#[cfg(feature = "gpu")]
pub mod gpu;
mod learn;
#[cfg(feature = "mcts")]
pub mod mcts;
mod os;
pub mod ring;
mod size_class;
mod sync;
#[cfg(feature = "tasks")]
pub mod tasks;

pub use cpu::config::Config;
#[cfg(fuzzing)]
pub use cpu::config::fuzz_settings;
pub use cpu::control::{
    config, configure, on_near_limit, purge, reset_peak, reset_policy, reset_thread_peak,
    start_background, stats, stop_background, thread_stats, verify,
};
pub use cpu::global::BanditAlloc;
pub use cpu::heap::Corruption;
#[cfg(feature = "malloc")]
pub use cpu::malloc;
#[cfg(feature = "profile")]
pub use cpu::profile;
pub use cpu::stats::{ClassStats, Stats, ThreadStats};
pub use learn::policy::ARM_COUNT;

#[cfg(doctest)]
#[path = "../docs/doctests.rs"]
mod manual;
