//! Requests that are refused, and those at the edge that are not.

use crate::{A, in_time, one_scope, runtime};
use banditalloc::ring::RingError;
use banditalloc::tasks::{Error, In, InOut, New, Runtime, Tile, WorkerKind};
use std::panic::catch_unwind;

/// Runs one scope for each list of output sizes.
fn scopes(runtime: &mut Runtime, scopes: &[&[usize]]) -> Result<(), Error> {
    runtime.run(|run| {
        scopes.iter().try_for_each(|sizes| {
            run.scope(|scope| {
                let make = |&size| scope.submit(A, New::<u8>::items(size), |_| ()).map(drop);
                sizes.iter().try_for_each(make)
            })
        })
    })
}

#[test]
fn an_output_that_can_never_fit_names_its_size() {
    in_time(|| {
        let capacity = 256;
        let mut runtime = runtime(capacity, 4);
        for (size, needed) in [(257, 320), (usize::MAX, usize::MAX)] {
            let expected = RingError::TooLarge { needed, capacity };
            assert_eq!(scopes(&mut runtime, &[&[size]]), Err(expected.into()));
        }
        assert_eq!(scopes(&mut runtime, &[&[1], &[256], &[0, 256, 0]]), Ok(()));
    });
}

#[test]
fn a_scope_that_outgrows_the_ring_names_a_size_that_works() {
    in_time(|| {
        // The second would fit, were it not for the gap that its wrap leaves.
        let programs: [(&[&[usize]], _); 2] = [(&[&[192, 128]], 320), (&[&[64], &[128, 128]], 320)];
        for (program, needed) in programs {
            let capacity = 256;
            let error = scopes(&mut runtime(capacity, 4), program).unwrap_err();
            assert_eq!(error, Error::ScopeTooLarge { needed, capacity });
            assert!(error.to_string().contains("320 bytes"));
            assert_eq!(scopes(&mut runtime(needed, 4), program), Ok(()));
        }
    });
}

#[test]
fn a_scope_may_hold_more_outputs_than_the_window_has_tasks() {
    in_time(|| {
        let program: [&[usize]; 4] = [&[64; 30], &[64; 100], &[64; 100], &[64; 7]];
        assert_eq!(scopes(&mut runtime(6400, 2), &program), Ok(()));
    });
}

#[test]
fn refused_tasks_leave_the_run_usable() {
    let mut data = [0; 4];
    let mut other = runtime(64, 4);
    let outcome = one_scope!(&mut runtime(64, 1), &mut data, |scope, data| {
        let (left, right) = (data.slice(0..3), data.slice(2..4));
        let aliased = scope.submit(A, (In(left), InOut(right), New::<u8>::items(64)), |_| ());
        assert_eq!(aliased.unwrap_err(), Error::Aliased);

        let unknown = WorkerKind("unknown");
        assert_eq!(
            scope.submit(unknown, (), |()| ()),
            Err(Error::NoWorkers(unknown))
        );

        let big = [1_u8; 5000];
        let refused = scope.submit(A, (), move |()| assert_eq!(big[0], 1));
        assert!(matches!(
            refused,
            Err(Error::ClosureTooLarge { needed: 5000.., .. })
        ));

        one_scope!(&mut other, &mut [], |foreign, _| {
            assert_eq!(
                foreign.submit(A, In(data), |_| ()),
                Err(Error::ForeignRegion)
            );
            assert_eq!(foreign.read(data), Err(Error::ForeignRegion));
            Ok(())
        })?;

        scope.submit(A, [In(left); 64], |_| ())?;
        let args = (InOut(data), InOut(data.slice(1..1)), New::<u8>::items(64));
        scope.submit(A, args, |(data, ..)| data.fill(9)).map(drop)
    });
    assert_eq!((outcome, data), (Ok(()), [9; 4]));
}

#[test]
fn bad_settings_are_named() {
    let refusal = |builder: banditalloc::tasks::Builder| builder.build().unwrap_err();
    for window in [0, 1000, 1 << 17] {
        assert_eq!(
            refusal(Runtime::builder().window(window)),
            Error::InvalidWindow(window)
        );
    }
    assert_eq!(
        refusal(Runtime::builder().workers(A, 0)),
        Error::NoWorkers(A)
    );
    let no_ring = RingError::Capacity { requested: 0 };
    assert_eq!(refusal(Runtime::builder().ring_bytes(0)), no_ring.into());
}

#[test]
fn the_largest_window_fills_and_turns_over() {
    in_time(|| {
        let mut count = [0];
        let outcome = one_scope!(&mut runtime(64, 1 << 16), &mut count, |scope, count| {
            (0..140_000).try_for_each(|_| scope.submit(A, InOut(count), |count| count[0] += 1))
        });
        assert_eq!((outcome, count), (Ok(()), [140_000]));
    });
}

#[test]
fn parts_outside_their_buffer_panic() {
    let huge = usize::MAX;
    for (width, rows, cols) in [
        (3, (0, 3), (0, 1)),
        (3, (0, 1), (2, 4)),
        (3, (1, 0), (0, 1)),
        (3, (0, 1), (2, 1)),
        (0, (0, 1), (0, 0)),
        (huge, (0, 2), (0, 1)),
    ] {
        assert!(
            catch_unwind(|| Tile::new(&[0; 8], width, rows.0..rows.1, cols.0..cols.1)).is_err()
        );
    }
    assert!(catch_unwind(|| Tile::new(&[0; 8], 2, 0..2, 0..2)[2][0]).is_err());
    for (start, end) in [(0, 5), (3, 2), (huge, huge)] {
        let slice = || {
            one_scope!(&mut runtime(64, 1), &mut [0; 4], |_, data| {
                Ok(data.slice(start..end).len())
            })
        };
        assert!(catch_unwind(slice).is_err());
    }
}
