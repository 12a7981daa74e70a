//! Completion handles, used well and badly.

use crate::failures::assert_usable;
use crate::{A, B, in_time, one_scope, receive, runtime};
use banditalloc::tasks::{Completion, Error, InOut, Region, Scope};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::Duration;
use std::{mem, thread};

type Handle = Completion<&'static mut [u32]>;

/// Submits a deferred task and brings its handle back to the orchestrator.
fn handle_for(scope: &mut Scope, region: Region<u32>) -> Result<Handle, Error> {
    let (sender, receiver) = mpsc::channel();
    scope.submit_deferred(B, InOut(region), move |task| sender.send(task).unwrap())?;
    Ok(receive(&receiver))
}

#[test]
fn one_worker_has_many_tasks_out_and_they_complete_in_any_order() {
    in_time(|| {
        let mut data = [0; 3];
        let outcome = one_scope!(&mut runtime(64, 8), &mut data, |scope, data| {
            let handles = [0, 1, 2].map(|at| handle_for(scope, data.slice(at..at + 1)));
            scope.submit(A, InOut(data), |data| data.reverse())?;
            for (value, handle) in (1..).zip(handles.into_iter().rev()) {
                let mut handle = handle?;
                handle.access(|item| item[0] = value)?;
                handle.complete()?;
            }
            Ok(())
        });
        assert_eq!((outcome, data), (Ok(()), [1, 2, 3]));
    });
}

#[test]
fn completing_early_does_not_end_the_closures_borrows() {
    in_time(|| {
        let mut returned = false;
        let outcome = one_scope!(&mut runtime(64, 4), &mut [], |scope, _| {
            scope.submit_deferred(A, (), |task| {
                task.complete().unwrap();
                thread::sleep(Duration::from_millis(50));
                returned = true;
            })
        });
        assert_eq!((outcome, returned), (Ok(()), true));
    });
}

#[test]
fn a_lost_handle_fails_the_run_with_the_cause() {
    fn panic_in_access(mut task: Handle) {
        let access = AssertUnwindSafe(|| task.access(|_| panic!("boom")));
        assert!(catch_unwind(access).is_err());
        assert_eq!(task.complete(), Err(Error::Cancelled));
    }
    fn leak_and_panic(task: Handle) {
        mem::forget(task);
        panic!("boom");
    }
    in_time(|| {
        let boom = Error::Panicked("boom".into());
        let cases: [(fn(Handle), _); 4] = [
            (drop, Error::Abandoned),
            (|_task| panic!("boom"), boom.clone()),
            (panic_in_access, boom.clone()),
            (leak_and_panic, boom),
        ];
        let mut runtime = runtime(64, 4);
        for (body, expected) in cases {
            let mut data = [0];
            let outcome = one_scope!(&mut runtime, &mut data, |scope, data| {
                scope.submit_deferred(A, InOut(data), body)?;
                scope.submit(B, InOut(data), |data| data[0] = 1)
            });
            assert_eq!((outcome, data), (Err(expected), [0]));
            assert_usable(&mut runtime);
        }
    });
}

#[test]
fn a_handle_that_outlives_its_run_is_inert() {
    in_time(|| {
        // With one slot, every later task sits where the stale handles point.
        let mut runtime = runtime(64, 1);
        let [mut first, second, mut third] = [(); 3].map(|()| {
            let mut kept = None;
            let outcome = one_scope!(&mut runtime, &mut [0], |scope, data| {
                kept = Some(handle_for(scope, data)?);
                Err::<(), _>(Error::Aliased)
            });
            assert_eq!(outcome, Err(Error::Aliased));
            kept.unwrap()
        });
        let outcome = one_scope!(&mut runtime, &mut [0], |scope, data| {
            let current = handle_for(scope, data)?;
            assert_eq!(first.access(|_| ()), Err(Error::Cancelled));
            assert_eq!(first.complete(), Err(Error::Cancelled));
            drop(second);
            current.complete()
        });
        assert_eq!(outcome, Ok(()));
        drop(runtime);
        assert_eq!(third.access(|_| ()), Err(Error::Cancelled));
    });
}
