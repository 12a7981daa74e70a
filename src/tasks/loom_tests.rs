//! The shipped runtime under loom. Loom cannot see the bytes of regions, so tasks also touch a
//! [`Witness`], which fails the model if two touches are not ordered. A lost wake-up is a deadlock.

use super::edges::EdgeSupply;
use super::graph::Graph;
use super::{Error, In, InOut, New, Runtime, WorkerKind};
use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicUsize, Ordering};
use loom::thread;
use std::collections::VecDeque;
use std::ptr::null_mut;
use std::sync::{Arc, Mutex};

const A: WorkerKind = WorkerKind("a");
const B: WorkerKind = WorkerKind("b");

/// Stands in for crossbeam's queue, whose atomics loom cannot see. It promises only that a push
/// happens before its pop, and a pop may miss a recent push.
pub(super) struct ArrayQueue<T> {
    items: Mutex<VecDeque<T>>,
    len: AtomicUsize,
    capacity: usize,
}

impl<T> ArrayQueue<T> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            items: Mutex::default(),
            len: AtomicUsize::new(0),
            capacity,
        }
    }

    pub(super) fn push(&self, item: T) -> Result<(), T> {
        if self.items.lock().unwrap().len() == self.capacity {
            return Err(item);
        }
        // Loom switches threads only at its own operations, so these two lines are one step.
        self.len.fetch_add(1, Ordering::Release);
        self.items.lock().unwrap().push_back(item);
        Ok(())
    }

    pub(super) fn pop(&self) -> Option<T> {
        let take = |len: usize| len.checked_sub(1);
        (self
            .len
            .fetch_update(Ordering::Acquire, Ordering::Relaxed, take))
        .ok()?;
        self.items.lock().unwrap().pop_front()
    }
}

struct Witness(UnsafeCell<u32>);

// SAFETY: loom fails the model on any race.
unsafe impl Sync for Witness {}

impl Witness {
    fn new() -> Self {
        Self(UnsafeCell::new(0))
    }

    fn expect(&self, writes: u32) {
        // SAFETY: loom checks the access.
        assert_eq!(self.0.with(|count| unsafe { *count }), writes);
    }

    fn write(&self, earlier_writes: u32) {
        self.expect(earlier_writes);
        // SAFETY: loom checks the access.
        self.0.with_mut(|count| unsafe { *count += 1 });
    }
}

fn model(window: usize, workers: &'static [(WorkerKind, usize)], test: fn(&mut Runtime)) {
    let mut model = loom::model::Builder::new();
    // A third thread multiplies the schedules. `LOOM_MAX_PREEMPTIONS` asks for a deeper search.
    let threads: usize = workers.iter().map(|&(_, threads)| threads).sum();
    (model.preemption_bound).get_or_insert(if threads == 1 { 2 } else { 1 });
    model.check(move || {
        let mut builder = Runtime::builder().window(window).ring_bytes(64);
        for &(kind, threads) in workers {
            builder = builder.workers(kind, threads);
        }
        test(&mut builder.build().unwrap());
    });
}

/// Two producers finish while their consumer is being linked, with no bound on preemptions.
#[test]
fn a_consumer_becomes_ready_exactly_once() {
    loom::model(|| {
        let state = Arc::new((
            Graph::new(3, 2),
            [Witness::new(), Witness::new()],
            Witness::new(),
        ));
        let consume = |(_, inputs, consumer): &(Graph, [Witness; 2], Witness)| {
            inputs.iter().for_each(|input| input.expect(1));
            consumer.write(0);
        };
        let edges = &mut EdgeSupply::new(&state.0.edges);
        let producers = [0, 1].map(|task| {
            assert!(state.0.add(task, null_mut(), 0, &[], edges));
            let state = state.clone();
            thread::spawn(move || {
                state.1[usize::from(task)].write(0);
                state.0.release(task, |_| consume(&state));
            })
        });
        if state.0.add(2, null_mut(), 0, &[0, 1], edges) {
            consume(&state);
        }
        for producer in producers {
            producer.join().unwrap();
        }
        state.2.expect(1);
    });
}

fn chain(runtime: &mut Runtime, len: u32) {
    let (witness, mut data) = (&Witness::new(), [0]);
    let outcome = runtime.run(|run| {
        let data = run.lend(&mut data);
        run.scope(|scope| {
            (0..len).try_for_each(|n| scope.submit(A, InOut(data), move |_| witness.write(n)))
        })
    });
    assert_eq!(outcome, Ok(()));
    witness.expect(len);
}

#[test]
fn a_chain_reuses_a_slot() {
    model(2, &[(A, 1)], |runtime| chain(runtime, 3));
}

#[test]
fn workers_of_one_kind_share_a_queue() {
    model(2, &[(A, 2)], |runtime| chain(runtime, 2));
}

#[test]
fn a_writer_waits_for_readers_of_two_kinds() {
    model(4, &[(A, 1), (B, 1)], |runtime| {
        let (witness, mut data) = (Witness::new(), [0]);
        let outcome = runtime.run(|run| {
            let data = run.lend(&mut data);
            run.scope(|scope| {
                scope.submit(A, In(data), |_| witness.expect(0))?;
                scope.submit(B, In(data), |_| witness.expect(0))?;
                scope.submit(A, InOut(data), |_| witness.write(0))?;
                scope.read(data).map(|_| witness.expect(1))
            })
        });
        assert_eq!(outcome, Ok(()));
    });
}

#[test]
fn a_block_is_reused_only_after_its_consumer() {
    model(4, &[(A, 1), (B, 1)], |runtime| {
        let block = Witness::new();
        let outcome = runtime.run(|run| {
            run.scope(|scope| {
                let output = scope.submit(A, New::<u8>::items(1), |_| block.write(0))?;
                scope.submit(B, In(output), |_| block.expect(1))
            })?;
            run.scope(|scope| {
                scope
                    .submit(A, New::<u8>::items(1), |_| block.write(1))
                    .map(drop)
            })
        });
        assert_eq!(outcome, Ok(()));
    });
}

/// Runs a deferred task whose device is a thread, and has the orchestrator return `rest`.
fn with_device(runtime: &mut Runtime, rest: Result<(), Error>) {
    let (witness, device) = (Arc::new(Witness::new()), Mutex::new(None));
    let (closure_ended, mut data) = (Witness::new(), [0]);
    let outcome = runtime.run(|run| {
        let data = run.lend(&mut data);
        run.scope(|scope| {
            scope.submit_deferred(A, InOut(data), |mut task| {
                let witness = witness.clone();
                let thread = thread::spawn(move || {
                    task.access(|_| witness.write(0))?;
                    task.complete()
                });
                *device.lock().unwrap() = Some(thread);
                closure_ended.write(0);
            })?;
            scope.submit(A, In(data), |_| {
                witness.expect(1);
                closure_ended.expect(1);
            })?;
            rest.clone()
        })
    });
    assert_eq!(outcome, rest);
    // Once the run is over the device must have finished with the region, or never get it.
    witness.0.with_mut(|_| ());
    if let Some(device) = device.into_inner().unwrap() {
        assert!(device.join().unwrap().is_ok() || rest.is_err());
    }
}

#[test]
fn completion_races_with_the_closure_returning() {
    model(2, &[(A, 1)], |runtime| with_device(runtime, Ok(())));
}

#[test]
fn cancelling_races_with_a_device() {
    model(2, &[(A, 1)], |runtime| {
        with_device(runtime, Err(Error::Aliased))
    });
}

/// The second closure needs the bytes of the first, whose task is completed only afterwards.
#[test]
fn deferring_a_task_wakes_an_orchestrator_that_waits_for_its_bytes() {
    model(2, &[(A, 1)], |runtime| {
        let (handle, ballast, mut data) = (Mutex::new(None), [0_u8; 3000], [0]);
        let (handle, witness) = (&handle, &Witness::new());
        let outcome = runtime.run(|run| {
            let data = run.lend(&mut data);
            run.scope(|scope| {
                scope.submit_deferred(A, InOut(data), move |task| {
                    witness.write(ballast[0].into());
                    *handle.lock().unwrap() = Some(task);
                })?;
                scope.submit(A, In(data), move |_| witness.write(1 + ballast[0] as u32))?;
                loop {
                    let task = handle.lock().unwrap().take();
                    match task {
                        Some(task) => return task.complete(),
                        None => thread::yield_now(),
                    }
                }
            })
        });
        assert_eq!(outcome, Ok(()));
        witness.expect(2);
    });
}

#[test]
fn a_failure_names_its_task_though_the_slot_is_reused() {
    model(1, &[(A, 1)], |runtime| {
        let outcome = runtime.try_run(|run| {
            run.scope(|scope| {
                scope.try_submit(A, (), |()| Err(Error::Aliased))?;
                scope.submit(A, (), |()| ())
            })
        });
        let failure = outcome.unwrap_err();
        assert_eq!(failure.error, Error::Aliased);
        assert_eq!(failure.task.unwrap().number, 0);
    });
}
