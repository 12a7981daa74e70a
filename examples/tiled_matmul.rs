//! Multiplies two matrices tile by tile, on two kinds of worker.
//!
//! A multiply task writes the product of two tiles into the ring, and a reduce task adds it to a
//! tile of the result. Nothing names a dependency or frees a buffer.
//!
//! `cargo run --release --features tasks --example tiled_matmul`

use banditalloc::tasks::{Error, In, InOut, New, Runtime, Tile, TileMut, WorkerKind};
use std::ops::Range;

const MULTIPLY: WorkerKind = WorkerKind("multiply");
const REDUCE: WorkerKind = WorkerKind("reduce");

/// Not a multiple of `TILE`, so the tiles at the edges are smaller.
const SIZE: usize = 500;
const TILE: usize = 64;

fn bands() -> impl Iterator<Item = Range<usize>> {
    (0..SIZE).step_by(TILE).map(|at| at..SIZE.min(at + TILE))
}

fn multiply(a: Tile<f32>, b: Tile<f32>, product: &mut [f32]) {
    let (_, cols) = b.shape();
    for (a_row, product_row) in a.rows().zip(product.chunks_mut(cols)) {
        for (a_item, b_row) in a_row.iter().zip(b.rows()) {
            for (sum, b_item) in product_row.iter_mut().zip(b_row) {
                *sum += a_item * b_item;
            }
        }
    }
}

fn reduce(product: &[f32], mut c: TileMut<f32>) {
    for (sum, item) in c.rows_mut().flatten().zip(product) {
        *sum += item;
    }
}

fn tiled_product(runtime: &mut Runtime, a: &[f32], b: &[f32]) -> Result<Vec<f32>, Error> {
    let mut c = vec![0.0; SIZE * SIZE];
    runtime.run(|run| {
        let c = run.lend(&mut c);
        for (rows, cols) in bands().flat_map(|rows| bands().map(move |cols| (rows.clone(), cols))) {
            let c = c.tile(SIZE, rows.clone(), cols.clone());
            run.scope(|scope| {
                for inner in bands() {
                    let a = Tile::new(a, SIZE, rows.clone(), inner.clone());
                    let b = Tile::new(b, SIZE, inner, cols.clone());
                    let args = (In(a), In(b), New::items(rows.len() * cols.len()));
                    let (.., product) =
                        scope.submit(MULTIPLY, args, |(a, b, p)| multiply(a, b, p))?;
                    scope.submit(REDUCE, (In(product), InOut(c)), |(p, c)| reduce(p, c))?;
                }
                Ok(())
            })?;
        }
        Ok(())
    })?;
    Ok(c)
}

fn plain_product(a: &[f32], b: &[f32]) -> Vec<f32> {
    let dot = |row, col| (0..SIZE).map(move |k| a[row * SIZE + k] * b[k * SIZE + col]);
    (0..SIZE * SIZE)
        .map(|at| dot(at / SIZE, at % SIZE).sum())
        .collect()
}

fn main() -> Result<(), Error> {
    // Sums of small integers are exact in any order, so the two products must be equal.
    let mut rng = fastrand::Rng::with_seed(1);
    let [a, b]: [Vec<f32>; 2] =
        [(); 2].map(|()| (0..SIZE * SIZE).map(|_| rng.i8(-8..=8).into()).collect());

    let builder = Runtime::builder().ring_bytes(512 << 10);
    let mut runtime = builder.workers(MULTIPLY, 2).workers(REDUCE, 1).build()?;
    let c = tiled_product(&mut runtime, &a, &b)?;
    assert!(c == plain_product(&a, &b), "the products differ");

    let stats = runtime.stats();
    let passed_through = bands().count() * size_of_val(&c[..]);
    println!(
        "{SIZE} x {SIZE} in {} tasks: equal to the plain product",
        stats.tasks
    );
    println!(
        "peak ring use: {} KiB of {} KiB, for {} KiB of partial products",
        stats.peak_ring_bytes >> 10,
        stats.ring_bytes >> 10,
        passed_through >> 10,
    );
    Ok(())
}
