//! What waits for what, and what must not wait.

use crate::{A, B, in_time, one_scope, receive, runtime};
use banditalloc::tasks::{In, InOut, New, Out};
use std::sync::{Barrier, mpsc};
use std::thread;

#[test]
fn disjoint_writers_and_shared_readers_run_together() {
    in_time(|| {
        let (mut data, all_three) = ([0; 12], Barrier::new(3));
        let outcome = one_scope!(&mut runtime(64, 8), &mut data, |scope, data| {
            // The columns interleave in memory, so their bounds overlap.
            for (col, kind) in [A, A, B].into_iter().enumerate() {
                let args = (
                    In(data.tile(4, 0..3, 3..4)),
                    Out(data.tile(4, 0..3, col..col + 1)),
                );
                let all_three = &all_three;
                scope.submit(kind, args, move |(_, mut column)| {
                    all_three.wait();
                    column[col][0] = 1;
                })?;
            }
            Ok(())
        });
        assert_eq!(outcome, Ok(()));
        assert_eq!(data, [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0]);
    });
}

#[test]
fn a_consumer_of_a_long_finished_producer_runs_on_its_own_kind() {
    in_time(|| {
        let mut data = [0];
        let outcome = one_scope!(&mut runtime(64, 2), &mut data, |scope, data| {
            let seven = scope.submit(A, New::items(1), |new| new[0] = 7)?;
            assert_eq!(scope.read(seven)?, [7]);
            // These take the producer's slot and expire its entry.
            (0..10).try_for_each(|_| scope.submit(A, (), |()| ()))?;
            scope.submit(B, (In(seven), Out(data)), |(seven, data)| {
                assert_eq!(thread::current().name(), Some("b-0"));
                data[0] = seven[0];
            })
        });
        assert_eq!((outcome, data), (Ok(((), ())), [7]));
    });
}

#[test]
fn a_writer_waits_for_a_window_full_of_readers() {
    in_time(|| {
        let (open, gate) = mpsc::channel();
        let outcome = one_scope!(&mut runtime(64, 256), &mut [0], |scope, data| {
            scope.submit(B, InOut(data), move |_| receive(&gate))?;
            for _ in 0..254 {
                scope.submit(B, In(data), |data| assert_eq!(data, [0]))?;
            }
            scope.submit(A, InOut(data), |data| data[0] = 1)?;
            open.send(()).unwrap();
            Ok(scope.read(data)?[0])
        });
        assert_eq!(outcome, Ok(1));
    });
}

#[test]
fn a_tasks_outputs_are_packed_in_one_block() {
    let mut runtime = runtime(1024, 8);
    let outcome = one_scope!(&mut runtime, &mut [], |scope, _| {
        let args = (New::<u8>::items(65), [New::<u64>::items(1); 2]);
        let (bytes, [first, second]) = scope.submit(A, args, |(bytes, [first, second])| {
            assert_eq!((bytes[64], first[0], second[0]), (0, 0, 0));
        })?;
        let base = scope.read(bytes)?.as_ptr().addr();
        let first = scope.read(first)?.as_ptr().addr();
        Ok([
            base % 64,
            first - base,
            scope.read(second)?.as_ptr().addr() - base,
        ])
    });
    assert_eq!(outcome, Ok([0, 128, 192]));
    assert_eq!(runtime.stats().peak_ring_bytes, 256);
}

#[test]
fn an_enclosing_scope_keeps_an_inner_scopes_output() {
    let outcome = one_scope!(&mut runtime(4 * 64, 2), &mut [], |outer, _| {
        let mut make = |value: u32| {
            outer.scope(|inner| inner.submit(A, New::items(16), move |new| new.fill(value)))
        };
        let outputs = [make(1)?, make(2)?, make(3)?, make(4)?];
        assert!(make(5).is_err());
        outputs
            .into_iter()
            .map(|output| Ok(outer.read(output)?[15]))
            .collect()
    });
    assert_eq!(outcome, Ok(vec![1, 2, 3, 4]));
}

#[test]
fn a_block_is_reclaimed_while_an_unrelated_task_still_runs() {
    in_time(|| {
        let (open, gate) = mpsc::channel();
        let outcome = runtime(64, 64).run(|run| {
            run.scope(|scope| {
                scope.submit(B, (), move |()| receive(&gate))?;
                scope.submit(A, New::<u8>::items(64), |_| ()).map(drop)
            })?;
            run.scope(|scope| {
                let open = move |_: &mut [u8]| open.send(()).unwrap();
                scope.submit(A, New::items(64), open).map(drop)
            })
        });
        assert_eq!(outcome, Ok(()));
    });
}

#[cfg(target_os = "linux")]
#[test]
fn idle_workers_sleep_and_wake() {
    in_time(|| {
        let mut runtime = runtime(64, 8);
        for _ in 0..3 {
            let (sender, receiver) = mpsc::channel();
            let report = move |()| {
                sender
                    .send(std::fs::read_link("/proc/thread-self"))
                    .unwrap()
            };
            one_scope!(&mut runtime, &mut [], |scope, _| {
                scope.submit(B, (), report)
            })
            .unwrap();
            let worker = std::path::Path::new("/proc").join(receive(&receiver).unwrap());
            let status = || std::fs::read_to_string(worker.join("status")).unwrap();
            while !status().contains("State:\tS") {
                thread::yield_now();
            }
        }
    });
}
