//! The task runtime, through its public interface.

#![cfg(feature = "tasks")]

mod batches;
mod deferred;
mod failures;
mod limits;
mod lists;
mod ordering;
mod own_errors;
mod random_graphs;

use banditalloc::tasks::{Runtime, WorkerKind};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

const A: WorkerKind = WorkerKind("a");
const B: WorkerKind = WorkerKind("b");

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

fn runtime(ring_bytes: usize, window: usize) -> Runtime {
    let builder = Runtime::builder().ring_bytes(ring_bytes).window(window);
    builder.workers(A, 2).workers(B, 1).build().unwrap()
}

/// Turns a hang into a failure.
fn in_time(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test();
    });
    let outcome = ended.recv_timeout(PATIENCE);
    assert_eq!(outcome, Err(RecvTimeoutError::Disconnected), "it hung");
    thread.join().unwrap_or_else(|e| panic::resume_unwind(e));
}

fn receive<T>(receiver: &Receiver<T>) -> T {
    receiver.recv_timeout(PATIENCE).unwrap()
}

/// A run of one scope, with `data` lent to it. Only a macro lets tasks borrow from the test.
macro_rules! one_scope {
    ($runtime:expr, $data:expr, |$scope:pat_param, $region:pat_param| $body:expr $(,)?) => {
        match $data {
            data => banditalloc::tasks::Runtime::run($runtime, |run| {
                let $region = run.lend::<u32>(data);
                run.scope(|$scope| $body)
            }),
        }
    };
}
use one_scope;
