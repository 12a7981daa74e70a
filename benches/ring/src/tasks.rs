//! Empty dependent tasks against `rayon::scope`'s empty independent ones.

use crate::race::race;
use banditalloc::tasks::{Error, In, InOut, New, Orchestrator, Region, Runtime, WorkerKind};
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::hint::black_box;

const TASKS: usize = 100_000;
pub const FIRST: WorkerKind = WorkerKind("first");
pub const SECOND: WorkerKind = WorkerKind("second");

/// Task `n` updates cell `n % chains`, so it depends on task `n - chains`.
fn chains(run: &mut Orchestrator, cells: Region<u64>, chains: usize) -> Result<(), Error> {
    run.scope(|scope| {
        for cell in (0..chains).cycle().take(TASKS) {
            scope.submit(FIRST, InOut(cells.slice(cell..cell + 1)), |cell| {
                black_box(cell);
            })?;
        }
        Ok(())
    })
}

/// In each scope, one task makes an output and another adds it to `total`.
pub fn pairs(
    run: &mut Orchestrator,
    total: Region<u64>,
    consumer: WorkerKind,
    tasks: usize,
) -> Result<(), Error> {
    (0..tasks / 2).try_for_each(|_| {
        run.scope(|scope| {
            let one = scope.submit(FIRST, New::<u64>::items(1), |one| one[0] = 1)?;
            let args = (In(one), InOut(total));
            scope.submit(consumer, args, |(one, total)| total[0] += one[0])?;
            Ok(())
        })
    })
}

fn ours(
    threads: usize,
    body: fn(&mut Orchestrator, Region<u64>) -> Result<(), Error>,
) -> impl FnMut() {
    let builder = Runtime::builder().workers(FIRST, threads);
    let mut runtime = builder.workers(SECOND, 1).build().unwrap();
    let mut cells = vec![0; 512];
    move || {
        let outcome = runtime.run(|run| {
            let cells = run.lend(&mut cells);
            body(run, cells)
        });
        outcome.unwrap();
    }
}

fn spawn_all(scope: &rayon::Scope<'_>) {
    for task in 0..TASKS {
        scope.spawn(move |_| {
            black_box(task);
        });
    }
}

fn pool(threads: usize) -> ThreadPool {
    let builder = ThreadPoolBuilder::new().num_threads(threads);
    builder.build().unwrap()
}

pub fn run() {
    let (one, two) = (pool(1), pool(2));
    race(
        "submit and complete an empty task",
        TASKS,
        &mut [
            ("rayon, 2 threads", &mut || two.scope(spawn_all)),
            ("rayon, 1 thread", &mut || one.scope(spawn_all)),
            ("rayon, caller + 1 thread", &mut || {
                one.in_place_scope(spawn_all)
            }),
            ("1 chain", &mut ours(1, |run, cells| chains(run, cells, 1))),
            (
                "1 chain, 2 workers",
                &mut ours(2, |run, cells| chains(run, cells, 1)),
            ),
            ("8 chains", &mut ours(1, |run, cells| chains(run, cells, 8))),
            (
                "512 chains",
                &mut ours(1, |run, cells| chains(run, cells, 512)),
            ),
            (
                "pairs",
                &mut ours(1, |run, cells| pairs(run, cells.slice(0..1), FIRST, TASKS)),
            ),
            (
                "pairs, 2 kinds",
                &mut ours(1, |run, cells| pairs(run, cells.slice(0..1), SECOND, TASKS)),
            ),
        ],
    );
}
