//! A task runtime whose buffers live in a ring. Needs the `tasks` feature.
//!
//! An orchestrator runs ordinary control flow and submits tasks, each with a [`WorkerKind`] and
//! the regions it uses. Tasks run in parallel wherever that gives the same result as running them
//! in the order submitted.
//!
//! ```
//! use banditalloc::tasks::{In, InOut, New, Runtime, WorkerKind};
//!
//! const SQUARE: WorkerKind = WorkerKind("square");
//! const ADD: WorkerKind = WorkerKind("add");
//!
//! let mut runtime = Runtime::builder().workers(SQUARE, 2).workers(ADD, 1).build()?;
//! let numbers: Vec<u64> = (1..=100).collect();
//! let mut total = [0];
//! runtime.run(|run| {
//!     let total = run.lend(&mut total);
//!     for chunk in numbers.chunks(10) {
//!         run.scope(|scope| {
//!             let args = (In(chunk), New::<u64>::items(chunk.len()));
//!             let (_, squares) = scope.submit(SQUARE, args, |(chunk, squares)| {
//!                 for (square, number) in squares.iter_mut().zip(chunk) {
//!                     *square = number * number;
//!                 }
//!             })?;
//!             scope.submit(ADD, (In(squares), InOut(total)), |(squares, total)| {
//!                 total[0] += squares.iter().sum::<u64>();
//!             })
//!         })?;
//!     }
//!     Ok(())
//! })?;
//! assert_eq!(total, [338_350]);
//! # Ok::<(), banditalloc::tasks::Error>(())
//! ```
//!
//! # What does not compile
//!
//! Naming an output after its scope has ended:
//!
//! ```compile_fail,E0521
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! runtime.run(|run| {
//!     let mut kept = None;
//!     run.scope(|scope| {
//!         kept = Some(scope.submit(CPU, New::<u8>::items(1), |_| ())?);
//!         Ok(())
//!     })
//! });
//! ```
//!
//! Naming a lent slice after its run:
//!
//! ```compile_fail,E0521
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! let (mut data, mut kept) = ([0], None);
//! runtime.run(|run| Ok(kept = Some(run.lend(&mut data))));
//! ```
//!
//! Touching a slice while it is lent:
//!
//! ```compile_fail,E0506
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! let mut data = [0];
//! runtime.run(|run| {
//!     run.lend(&mut data);
//!     Ok(data[0] = 1)
//! });
//! ```
//!
//! Keeping a task's view after the task:
//!
//! ```compile_fail,E0521
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! let mut kept = None;
//! runtime.run(|run| {
//!     run.scope(|scope| scope.submit(CPU, New::<u8>::items(1), |view| kept = Some(view)).map(drop))
//! });
//! ```
//!
//! Keeping a view from a completion handle:
//!
//! ```compile_fail,E0521
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! fn keep(mut task: Completion<&'static mut [u8]>) {
//!     let mut kept = None;
//!     task.access(|view| kept = Some(view));
//! }
//! ```
//!
//! A task that captures something which dies before the run ends:
//!
//! ```compile_fail,E0373
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! runtime.run(|run| {
//!     let local = 1;
//!     run.scope(|scope| scope.submit(CPU, (), |()| assert_eq!(local, 1)))
//! });
//! ```
//!
//! An input that dies before the run ends:
//!
//! ```compile_fail,E0373
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! runtime.run(|run| {
//!     let local = [1];
//!     run.scope(|scope| scope.submit(CPU, In(&local[..]), |_| ()))
//! });
//! ```
//!
//! Submitting a writer while the orchestrator is reading:
//!
//! ```compile_fail,E0499
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! runtime.run(|run| {
//!     run.scope(|scope| {
//!         let region = scope.submit(CPU, New::<u8>::items(1), |_| ())?;
//!         let view = scope.read(region)?;
//!         scope.submit(CPU, InOut(region), |items| items[0] = 1)?;
//!         Ok(view[0])
//!     })
//! });
//! ```
//!
//! A task that captures something which must stay on its thread:
//!
//! ```compile_fail,E0277
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! let counted = std::rc::Rc::new(0);
//! runtime.run(|run| run.scope(|scope| scope.submit(CPU, (), move |()| drop(counted))));
//! ```
//!
//! Items of no size, which have no addresses to be told apart by:
//!
//! ```compile_fail,E0080
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! runtime.run(|run| run.scope(|scope| scope.submit(CPU, New::<()>::items(1), |_| ()).map(drop)));
//! ```
//!
//! Writing data that was only shared:
//!
//! ```compile_fail,E0277
//! # use banditalloc::tasks::*;
//! # const CPU: WorkerKind = WorkerKind("cpu");
//! # let mut runtime = Runtime::builder().workers(CPU, 1).build().unwrap();
//! let data = [0];
//! runtime.run(|run| run.scope(|scope| scope.submit(CPU, InOut(&data[..]), |_| ())));
//! ```

mod accesses;
mod args;
mod completion;
mod edges;
mod error;
mod footprint;
mod graph;
mod job;
mod lists;
#[cfg(all(test, loom))]
mod loom_tests;
mod map;
mod outputs;
mod ready;
mod region;
mod runtime;
mod scope;
mod shared;
mod tile;
mod view;
mod window;

pub use args::{Args, In, InOut, New, Out};
pub use completion::Completion;
pub use error::{Error, Failure, TaskId};
pub use region::{Region, Source, Target, TileRegion};
pub use runtime::{Builder, Runtime, Stats, WorkerKind};
pub use scope::{Orchestrator, Scope};
pub use tile::{Tile, TileMut};
pub use view::View;

use crate::sync::{Mutex, MutexGuard};
use std::sync::PoisonError;

/// Locks a mutex whose holders run no foreign code, so that poisoning means nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

mod sealed {
    /// Soundness rests on this crate's implementations being the only ones.
    pub trait Sealed {}
}
