//! Random programs must give what running their tasks in order gives.

use crate::{A, B, in_time, runtime};
use banditalloc::tasks::{Completion, Error, In, InOut, New, Out, Region, Scope};
use banditalloc::tasks::{Tile, TileMut, TileRegion};
use fastrand::Rng;
use std::sync::mpsc::{self, Sender};
use std::thread;

/// Where a buffer is, and what it would hold if every task so far had run.
struct Buffer<'a> {
    region: Region<'a, u32>,
    model: Vec<u32>,
}

/// A rectangle of a buffer, and the indices it stands for.
struct Pick<'a> {
    buffer: usize,
    tile: TileRegion<'a, u32>,
    indices: Vec<usize>,
}

fn pick<'a>(rng: &mut Rng, buffers: &[Buffer<'a>]) -> Pick<'a> {
    let buffer = rng.usize(..buffers.len());
    let region = buffers[buffer].region;
    let skip = rng.usize(..=region.len() / 4);
    let width = [1, 5, 8, 8, 8][rng.usize(..5)];
    let [rows, cols] = [(region.len() - skip) / width, width].map(|len| {
        let start = rng.usize(..=len / 2);
        start..len - rng.usize(..=len - start) * rng.usize(..=2) / 2
    });
    let row = |row| cols.clone().map(move |col| skip + row * width + col);
    Pick {
        buffer,
        indices: rows.clone().flat_map(row).collect(),
        tile: region.slice(skip..region.len()).tile(width, rows, cols),
    }
}

/// Any change of order or of input changes the result.
fn stir<'a>(
    salt: u32,
    input: impl Iterator<Item = &'a u32>,
    output: impl Iterator<Item = &'a mut u32>,
) {
    let mix = |state: u32, item: &u32| (state.rotate_left(5) ^ item).wrapping_mul(0x9E37_79B1);
    let mut state = input.fold(salt, mix);
    for item in output {
        state = mix(state, item);
        *item = state;
    }
}

type Views<'t> = (Tile<'t, u32>, TileMut<'t, u32>, &'t mut [u32]);
type DeviceJob = (u32, Completion<Views<'static>>);

fn task(salt: u32, (input, mut target, new): Views<'_>) {
    if salt.is_multiple_of(8) {
        thread::yield_now();
    }
    let output = target.rows_mut().flatten().chain(new);
    stir(salt, input.rows().flatten(), output);
}

fn step<'s>(
    rng: &mut Rng,
    scope: &mut Scope<'s, '_>,
    buffers: &mut Vec<Buffer<'s>>,
    device: &Sender<DeviceJob>,
) -> Result<(), Error> {
    let (input, target) = (pick(rng, buffers), pick(rng, buffers));
    let values = |pick: &Pick| -> Vec<u32> {
        let model = &buffers[pick.buffer].model;
        pick.indices.iter().map(|&index| model[index]).collect()
    };
    let (read, mut written) = (values(&input), values(&target));
    let (kind, salt) = ([A, B][rng.usize(..2)], rng.u32(..));
    let mut model = vec![0; rng.usize(..40) * rng.usize(..2)];
    let args = (In(input.tile), InOut(target.tile), New::items(model.len()));
    let submitted = match rng.u8(..16) {
        0 => {
            assert!(scope.read(input.tile)?.rows().flatten().eq(&read));
            return Ok(());
        }
        1 => {
            return scope.scope(|inner| (0..3).try_for_each(|_| step(rng, inner, buffers, device)));
        }
        2..5 => {
            written.fill(0);
            let args = (args.0, Out(target.tile), args.2);
            scope.submit(kind, args, move |views| task(salt, views))
        }
        5..8 => {
            let device = device.clone();
            scope.submit_deferred(kind, args, move |task| device.send((salt, task)).unwrap())
        }
        _ => scope.submit(kind, args, move |views| task(salt, views)),
    };
    let is_read = |index| input.buffer == target.buffer && input.indices.contains(index);
    let aliased = target.indices.iter().any(is_read);
    assert_eq!(matches!(submitted, Err(Error::Aliased)), aliased);
    let (.., region) = match submitted {
        // A refusal must change nothing, so the program goes on.
        Err(Error::Aliased | Error::ScopeTooLarge { .. }) => return Ok(()),
        other => other?,
    };
    stir(salt, read.iter(), written.iter_mut().chain(&mut model));
    for (&index, value) in target.indices.iter().zip(written) {
        buffers[target.buffer].model[index] = value;
    }
    if !model.is_empty() {
        buffers.push(Buffer { region, model });
    }
    Ok(())
}

fn check_program(seed: u64, device: &Sender<DeviceJob>) {
    let mut rng = Rng::with_seed(seed);
    let mut runtime = runtime(64 * rng.usize(3..24), 1 << rng.u32(..8));
    let mut data = [(); 2].map(|()| Vec::from_iter((0..rng.usize(1..200)).map(|_| rng.u32(..))));
    let mut models = data.to_vec();
    let outcome = runtime.run(|run| {
        let regions = data.each_mut().map(|data| run.lend(data));
        for _ in 0..40 {
            run.scope(|scope| {
                let lent = regions.into_iter().zip(models.drain(..));
                let mut buffers =
                    Vec::from_iter(lent.map(|(region, model)| Buffer { region, model }));
                for _ in 0..rng.usize(..16) {
                    step(&mut rng, scope, &mut buffers, device)?;
                }
                models.extend(buffers.into_iter().take(2).map(|buffer| buffer.model));
                Ok(())
            })?;
        }
        Ok(())
    });
    assert_eq!(outcome, Ok(()), "seed {seed}");
    assert_eq!(data[..], models, "seed {seed}");
    assert!(runtime.stats().tasks > 100, "seed {seed} tests too little");
}

#[test]
fn give_the_same_result_as_running_in_order() {
    in_time(|| {
        let (device, jobs) = mpsc::channel::<DeviceJob>();
        let completer = thread::spawn(move || {
            for (salt, mut handle) in jobs {
                handle.access(|views| task(salt, views)).unwrap();
                handle.complete().unwrap();
            }
        });
        (0..150).for_each(|seed| check_program(seed, &device));
        drop(device);
        completer.join().unwrap();
    });
}
