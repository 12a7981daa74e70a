//! An Othello engine whose Monte Carlo tree search runs on the GPU, with its nodes in a
//! [`gpu::Heap`](crate::gpu::Heap). It scores positions by weights from self-play, and proves
//! results near the end of a game. A plain CPU engine stands in when there is no adapter.
//!
//! ```
//! use banditalloc::mcts::{Config, Engine, Limit, Position};
//!
//! let engine = Engine::new(Config::default().capacity(10_000))?;
//! if let Some(notice) = engine.notice() {
//!     eprintln!("{notice}");
//! }
//! let report = engine.search(Limit::Playouts(2_000))?;
//! let best = report.best().expect("the game has only just begun");
//! assert!(Position::START.moves().any(|legal| legal == best));
//! engine.advance(best)?;
//! # Ok::<(), banditalloc::mcts::Error>(())
//! ```
//!
//! `docs/othello.md` describes the search, its limits and the `othello` example.

mod config;
mod cpu;
mod engine;
mod error;
mod event;
mod gpu;
mod obf;
mod othello;
mod patterns;
mod report;
mod train;
mod tree;

pub use config::{Config, Limit};
pub use engine::Engine;
pub use error::Error;
pub use event::Event;
pub use obf::{Problem, read_obf};
pub use othello::{Color, Move, Position};
pub use report::{Audit, Choice, Diagnostics, Proof, Report, Reroot, Stop};
pub use train::train;
