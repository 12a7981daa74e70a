//! A device that completes nothing until it has a batch. Only the window may limit the batch.

use crate::{A, B, in_time, runtime};
use banditalloc::tasks::{Completion, Error, In, InOut, New, View};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;

const WINDOW: usize = 1024;
const BATCHES: usize = 3;

fn device<V: View>(batch: usize, work: fn(&mut Completion<V>)) -> Sender<Completion<V>> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        loop {
            let tasks = Vec::from_iter(receiver.iter().take(batch));
            if tasks.is_empty() {
                return;
            }
            for mut task in tasks {
                work(&mut task);
                task.complete().unwrap();
            }
        }
    });
    sender
}

/// Each deferred task has `consumers`, which cannot start before its batch is complete.
fn with_closures_of<const BYTES: usize>(consumers: usize) {
    let batch = 1000 / (1 + consumers);
    let device = device::<&mut [usize]>(batch, |task| task.access(|cell| cell[0] = 1).unwrap());
    let (mut cells, captured) = (vec![0; BATCHES * batch], Arc::new(()));
    let outcome = runtime(64, WINDOW).run(|run| {
        let cells = run.lend(&mut cells);
        run.scope(|scope| {
            for at in 0..cells.len() {
                let (cell, ballast) = (cells.slice(at..at + 1), [at as u8; BYTES]);
                let device = &device;
                scope.submit_deferred(B, InOut(cell), move |task| {
                    assert_eq!(ballast, [at as u8; BYTES]);
                    device.send(task).unwrap();
                })?;
                for _ in 0..consumers {
                    let captured = captured.clone();
                    scope.submit(A, InOut(cell), move |cell| {
                        assert_eq!(ballast, [at as u8; BYTES]);
                        cell[0] *= 2;
                        drop(captured);
                    })?;
                }
            }
            Ok(())
        })
    });
    assert_eq!(outcome, Ok(()));
    assert!(cells.iter().all(|&cell| cell == 1 << consumers));
    assert_eq!(Arc::strong_count(&captured), 1);
}

#[test]
fn large_closures_do_not_shorten_the_window() {
    in_time(|| {
        for consumers in [0, 1, 3] {
            with_closures_of::<80>(consumers);
            with_closures_of::<1000>(consumers);
            with_closures_of::<40_000>(consumers);
        }
    });
}

#[test]
fn many_regions_and_dependencies_do_not_shorten_the_window() {
    in_time(|| {
        let (batch, readers) = (100, 9);
        let device = device::<&mut [usize]>(batch, |task| task.access(|c| c[0] += 1).unwrap());
        let (mut cells, mut sums) = (vec![0; batch], vec![0; BATCHES * batch * readers]);
        let outcome = runtime(64, WINDOW).run(|run| {
            let (cells, sums) = (run.lend(&mut cells), run.lend(&mut sums));
            let cell = |at: usize| cells.slice(at..at + 1);
            run.scope(|scope| {
                for task in 0..BATCHES * batch {
                    let at = task % batch;
                    scope.submit_deferred(B, InOut(cell(at)), |task| device.send(task).unwrap())?;
                    for sum in task * readers..(task + 1) * readers {
                        let inputs = Vec::from_iter((0..=at).map(cell).map(In));
                        let args = (inputs, InOut(sums.slice(sum..sum + 1)));
                        scope.submit(A, args, |(inputs, sum)| {
                            sum[0] = inputs.iter().map(|cell| cell[0]).sum();
                        })?;
                    }
                }
                Ok(())
            })
        });
        assert_eq!(outcome, Ok(()));
        for (task, sums) in sums.chunks(readers).enumerate() {
            assert_eq!(sums, [(task / batch + 1) * (task % batch + 1); 9]);
        }
    });
}

#[test]
fn many_older_outputs_do_not_shorten_the_window() {
    in_time(|| {
        let device = device::<(&[u8], &mut [u8])>(2, |_| ());
        let outcome = runtime(1 << 20, 16).run(|run| {
            for outputs in [40, 1] {
                run.scope(|scope| {
                    let made = (0..outputs).map(|_| scope.submit(A, New::<u8>::items(1), |_| ()));
                    let first = made.collect::<Result<Vec<_>, _>>()?[0];
                    let args = (In(first), New::items(1));
                    scope.submit_deferred(B, args, |task| device.send(task).unwrap())?;
                    Ok(())
                })?;
            }
            Ok(())
        });
        assert_eq!(outcome, Ok(()));
    });
}

#[test]
fn boxed_closures_are_dropped_when_the_run_fails() {
    in_time(|| {
        let (captured, (sender, _handles)) = (Arc::new(()), mpsc::channel());
        let mut data = [0];
        let outcome = runtime(64, 64).run(|run| {
            let data = run.lend(&mut data);
            run.scope(|scope| {
                scope.submit_deferred(B, InOut(data), |task| sender.send(task).unwrap())?;
                for _ in 0..60 {
                    let held = (captured.clone(), [0_u8; 1000]);
                    scope.submit(A, vec![InOut(data)], move |_| panic!("{held:?}"))?;
                }
                Err::<(), _>(Error::Aliased)
            })
        });
        assert_eq!(outcome, Err(Error::Aliased));
        assert_eq!(Arc::strong_count(&captured), 1);
    });
}
