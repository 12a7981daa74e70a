//! Runs that fail with the user's error type, and the task that they name.

use crate::failures::assert_usable;
use crate::{A, B, in_time, runtime};
use banditalloc::tasks::{Error, Failure, InOut, WorkerKind};
use std::sync::Barrier;

/// Neither `Clone` nor an `Error`.
#[derive(Debug, PartialEq)]
enum Trouble {
    Runtime(Error),
    Own(u64),
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Runtime(error)
    }
}

#[test]
fn every_way_to_fail_names_the_task() {
    in_time(|| {
        for window in [1, 2, 64] {
            let mut runtime = runtime(64, window);
            for (way, bad) in (0..5).flat_map(|way| [0, 1, 70, 199].map(|bad| (way, bad))) {
                let mut count = [0];
                let outcome: Result<(), Failure<Trouble>> = runtime.try_run(|run| {
                    let count = InOut(run.lend(&mut count));
                    run.scope(|scope| {
                        // A refused task has no number.
                        assert!(scope.submit(WorkerKind("none"), (), |()| ()).is_err());
                        for number in 0..200 {
                            let own = Trouble::Own(number);
                            match way {
                                _ if number != bad => scope.submit(A, count, |c| c[0] += 1),
                                0 => scope.try_submit(B, count, |_| Err(own)),
                                1 => scope.submit_deferred(B, count, |task| task.fail(own)),
                                2 => scope.submit_deferred(B, count, drop),
                                3 => scope.submit(B, count, |_| panic!("boom")),
                                _ => scope.submit_deferred(B, count, |_task| panic!("boom")),
                            }?;
                        }
                        Ok(())
                    })
                });
                let failure = outcome.unwrap_err();
                let expected = match way {
                    0 | 1 => Trouble::Own(bad),
                    2 => Error::Abandoned.into(),
                    _ => Error::Panicked("boom".into()).into(),
                };
                assert_eq!((failure.error, count), (expected, [bad]));
                let task = failure.task.unwrap();
                assert_eq!((task.number, task.kind), (bad, B));
                assert_usable(&mut runtime);
            }
        }
    });
}

#[test]
fn the_orchestrators_error_names_no_task() {
    let outcome = runtime(64, 4).try_run(|run| {
        run.scope(|scope| {
            scope.try_submit(A, (), |()| Ok(()))?;
            scope.scope(|_| Err::<(), _>(Trouble::Own(7)))
        })
    });
    let failure = outcome.unwrap_err();
    assert_eq!((failure.error, failure.task), (Trouble::Own(7), None));
}

#[test]
fn of_two_failures_the_error_and_the_task_belong_together() {
    in_time(|| {
        let (mut runtime, both) = (runtime(64, 4), &Barrier::new(2));
        for _ in 0..100 {
            let outcome = runtime.try_run(|run| {
                run.scope(|scope| {
                    for number in 0..2 {
                        scope.try_submit(A, (), move |()| {
                            both.wait();
                            Err(Trouble::Own(number))
                        })?;
                    }
                    Ok(())
                })
            });
            let failure = outcome.unwrap_err();
            assert_eq!(failure.error, Trouble::Own(failure.task.unwrap().number));
        }
    });
}
