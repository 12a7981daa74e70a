//! A binary with one test, so that the counts are the runtime's alone.

#![cfg(feature = "tasks")]

mod counting;

use banditalloc::tasks::{Error, In, InOut, New, Orchestrator, Region, Runtime, WorkerKind};
use counting::{Counting, Counts};
use std::alloc::System;
use std::sync::Mutex;

#[global_allocator]
static ALLOCATOR: Counting<System> = Counting(System);

const CPU: WorkerKind = WorkerKind("cpu");
const DEVICE: WorkerKind = WorkerKind("device");
const RING: usize = 4096;

fn rounds(run: &mut Orchestrator, total: Region<u64>, rounds: usize) -> Result<(), Error> {
    for round in 0..rounds {
        run.scope(|scope| {
            let made = scope.submit(CPU, New::items(1 + round % 50), |new| new[0] = 1_u64)?;
            scope.submit_deferred(DEVICE, (In(made), InOut(total)), |mut task| {
                task.access(|(made, total)| total[0] += made[0]).unwrap();
                task.complete().unwrap();
            })
        })?;
    }
    run.scope(|scope| scope.read(total).map(drop))
}

#[test]
fn bookkeeping_is_small_and_tasks_allocate_nothing() {
    let start = Counts::start();
    let builder = Runtime::builder().window(1024).ring_bytes(RING);
    let mut runtime = builder.workers(CPU, 1).workers(DEVICE, 1).build().unwrap();
    let mut total = [0];
    let outcome = runtime.run(|run| {
        let total = run.lend(&mut total);
        rounds(run, total, 1000)?;
        let warm = Counts::now();
        rounds(run, total, 20_000)?;
        Ok(Counts::now().calls - warm.calls)
    });
    assert_eq!((outcome, total), (Ok(0), [21_000]));
    assert!(Counts::now().bytes - start.bytes - RING < 350_000);

    // A closure that has run holds no space, though its task is still out.
    let handles = &Mutex::new(Vec::with_capacity(1000));
    let mut calls = [0; 2];
    for calls in &mut calls {
        let (before, ballast) = (Counts::now().calls, [1_u8; 500]);
        let outcome = runtime.run(|run| {
            run.scope(|scope| {
                for _ in 0..1000 {
                    scope.submit_deferred(DEVICE, (), move |task| {
                        handles.lock().unwrap().push((task, ballast[0]));
                    })?;
                }
                while handles.lock().unwrap().len() < 1000 {
                    std::thread::yield_now();
                }
                (handles.lock().unwrap().drain(..)).try_for_each(|(task, _)| task.complete())
            })
        });
        assert_eq!(outcome, Ok(()));
        *calls = Counts::now().calls - before;
    }
    // The first batch makes the set of handles that are out grow.
    assert!(calls[0] < 20 && calls[1] <= 1, "{calls:?}");
}
