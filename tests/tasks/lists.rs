//! Arguments whose number is known only at run time.

use crate::{A, B, in_time, one_scope, runtime};
use banditalloc::tasks::{Error, In, InOut, New, Out};

#[test]
fn a_reduction_takes_any_number_of_tiles_in_any_window() {
    in_time(|| {
        for window in [1, 4, 1024] {
            let mut runtime = runtime(64, window);
            for tiles in [0, 1, 64, 65, 300, 5000] {
                let mut matrix = vec![0; 4 * tiles];
                let sum = one_scope!(&mut runtime, &mut matrix, |scope, matrix| {
                    let width = if tiles % 10 == 0 { 20 } else { 2 };
                    let tile = |n: usize| {
                        let (row, col) = (2 * n / width * 2, 2 * n % width);
                        matrix.tile(width, row..row + 2, col..col + 2)
                    };
                    for n in 0..tiles {
                        scope.submit(A, Out(tile(n)), move |mut tile| tile[1][1] = n as u32)?;
                    }
                    let args = (Vec::from_iter((0..tiles).map(tile).map(In)), New::items(1));
                    let (_, sum) = scope.submit(B, args, |(tiles, sum)| {
                        sum[0] = tiles.iter().map(|tile| tile[1][1]).sum::<u32>();
                    })?;
                    // A later writer must wait for the reduction.
                    let all = Vec::from_iter((0..tiles).map(tile).map(Out));
                    scope.submit(A, all, |_| ())?;
                    Ok(scope.read(sum)?[0])
                });
                assert_eq!(sum, Ok((0..tiles as u32).sum()));
                assert!(matrix.iter().all(|&item| item == 0));
            }
        }
    });
}

#[test]
fn lists_nest_make_outputs_and_can_be_deferred() {
    in_time(|| {
        let outcome = one_scope!(&mut runtime(1 << 20, 4), &mut [], |scope, _| {
            let pairs = Vec::from_iter((0..200).map(|len| [New::<usize>::items(len); 2]));
            let made = scope.submit_deferred(A, vec![pairs], |mut task| {
                for half in 0..2 {
                    let fill = |lists: Vec<Vec<[&mut [usize]; 2]>>| {
                        for (len, pair) in lists.into_iter().flatten().enumerate() {
                            pair[half].fill(len + half);
                        }
                    };
                    task.access(fill).unwrap();
                }
                task.complete().unwrap();
            })?;
            assert_eq!(made[0].len(), 200);
            for (len, &[first, second]) in made[0].iter().enumerate() {
                assert_eq!(scope.read(first)?, vec![len; len]);
                assert_eq!(scope.read(second)?, vec![len + 1; len]);
            }
            Ok(())
        });
        assert_eq!(outcome, Ok(()));
    });
}

#[test]
fn an_alias_is_refused_wherever_it_is_in_a_list() {
    let mut data = [0; 500];
    let outcome = one_scope!(&mut runtime(64, 4), &mut data, |scope, data| {
        let cells = || Vec::from_iter((0..500).map(|at| InOut(data.slice(at..at + 1))));
        for at in [0, 63, 64, 499] {
            let twice = In(data.slice(at..at + 1));
            let refusals = [
                scope.submit(A, (twice, cells()), |_| ()).err(),
                scope.submit(A, (cells(), twice), |_| ()).err(),
                scope.submit(A, ([twice; 70], InOut(data)), |_| ()).err(),
            ];
            assert_eq!(refusals, [const { Some(Error::Aliased) }; 3]);
        }
        scope.submit(A, cells(), |cells| {
            cells.into_iter().for_each(|cell| cell[0] += 1);
        })?;
        Ok(())
    });
    assert_eq!((outcome, data), (Ok(()), [1; 500]));
}
