//! Panics on either side.

use crate::{A, B, in_time, one_scope, receive, runtime};
use banditalloc::tasks::{Error, In, InOut, New, Runtime};
use std::panic::{AssertUnwindSafe, catch_unwind, panic_any};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

pub fn assert_usable(runtime: &mut Runtime) {
    let outcome = one_scope!(runtime, &mut [1], |scope, data| {
        for kind in [A, B] {
            let args = (InOut(data), New::<u8>::items(0));
            scope.submit(kind, args, |(data, _)| data[0] += 1)?;
        }
        Ok(scope.read(data)?[0])
    });
    assert_eq!(outcome, Ok(3));
}

#[test]
fn a_tasks_panic_reaches_an_orchestrator_that_is_waiting_for_room() {
    in_time(|| {
        let mut runtime = runtime(64, 4);
        let (captured, mut data) = (Arc::new(()), [0]);
        let boom = Error::Panicked("boom 7".into());
        let outcome = one_scope!(&mut runtime, &mut data, |scope, data| {
            scope.submit(B, InOut(data), |data| panic!("boom {}", data.len() + 6))?;
            let refusal = (0..).find_map(|_| {
                let captured = captured.clone();
                let consumer =
                    move |data: &mut [u32]| data[0] = Arc::strong_count(&captured) as u32;
                scope.submit(A, InOut(data), consumer).err()
            });
            assert_eq!(refusal.as_ref(), Some(&boom));
            Ok("ignored")
        });
        assert_eq!((outcome, data), (Err(boom), [0]));
        assert_eq!(Arc::strong_count(&captured), 1, "skipped tasks are dropped");
        assert_usable(&mut runtime);
    });
}

#[test]
fn an_output_that_was_never_written_is_never_seen() {
    #[derive(Clone, Copy, Debug)]
    struct Unwritable(#[expect(dead_code)] &'static str);
    impl Default for Unwritable {
        fn default() -> Self {
            panic!("no default")
        }
    }
    in_time(|| {
        let (seen, sightings) = mpsc::channel();
        let outcome = one_scope!(&mut runtime(64, 4), &mut [], |scope, _| {
            let output = scope.submit(A, New::<Unwritable>::items(1), |_| ())?;
            let _ = scope.submit(B, In(output), move |_| seen.send(()).unwrap());
            assert!(scope.read(output).is_err());
            Ok(())
        });
        assert_eq!(outcome, Err(Error::Panicked("no default".into())));
        assert!(sightings.recv().is_err());
    });
}

#[test]
fn a_worker_survives_a_payload_that_panics_when_dropped() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic_any(Self);
        }
    }
    in_time(|| {
        let mut runtime = runtime(64, 4);
        let outcome = one_scope!(&mut runtime, &mut [], |scope, _| {
            scope.submit(B, (), |()| panic_any(Bomb))
        });
        assert!(matches!(outcome, Err(Error::Panicked(_))));
        assert_usable(&mut runtime);
    });
}

#[test]
fn the_orchestrators_panic_waits_for_running_tasks() {
    in_time(|| {
        let (mut runtime, mut data) = (runtime(64, 4), [0]);
        let (started, start) = mpsc::channel();
        let outcome: thread::Result<Result<(), _>> = catch_unwind(AssertUnwindSafe(|| {
            one_scope!(&mut runtime, &mut data, |scope, data| {
                scope.submit(A, InOut(data), move |data| {
                    started.send(()).unwrap();
                    thread::sleep(Duration::from_millis(50));
                    data[0] = 1;
                })?;
                receive(&start);
                panic_any(5_u8)
            })
        }));
        assert_eq!(
            (outcome.unwrap_err().downcast_ref(), data),
            (Some(&5_u8), [1])
        );
        assert_usable(&mut runtime);
    });
}

#[test]
fn a_scope_that_unwinds_still_ends() {
    in_time(|| {
        let outcome = runtime(64, 4).run(|run| {
            let unwinding = AssertUnwindSafe(|| {
                run.scope::<()>(|scope| {
                    scope.submit(A, New::<u8>::items(64), |_| ())?;
                    panic!("out of the scope")
                })
            });
            assert!(catch_unwind(unwinding).is_err());
            run.scope(|scope| scope.submit(A, New::<u8>::items(64), |_| ()).map(drop))
        });
        assert_eq!(outcome, Ok(()));
    });
}
