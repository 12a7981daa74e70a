//! The module `tasks`.

use crate::claims::*;
use banditalloc::ring::RingError;
use banditalloc::tasks::{
    Args, Builder, Completion, Error, In, InOut, New, Orchestrator, Out, Region, Runtime, Scope,
    Source, Stats, Target, Tile, TileMut, TileRegion, View, WorkerKind,
};
use std::hash::Hash;
use std::ops::{Index, IndexMut, Range};

type Rows = Range<usize>;
type Slice = &'static [u8];
type SliceMut = &'static mut [u8];
type Bytes = Region<'static, u8>;
type Tiles = TileRegion<'static, u8>;

implements! {
    Builder: [Auto + Clone + Debug];
    Runtime: [Send + Unpin + Debug];
    Stats: [Auto + Copy + Debug + Eq];
    WorkerKind: [Auto + Copy + Debug + Eq + Hash];
    Error: [Auto + Clone + Eq + std::error::Error + From<RingError>];
    Orchestrator<'static, 'static>, Scope<'static, 'static>: [Send + Unpin + RefUnwindSafe + Debug];
    Completion<Slice>, Completion<SliceMut>, Completion<()>: [Auto + Debug];
    In<u8>, InOut<u8>, Out<u8>, New<u8>: [Auto + Copy + Debug];
    Bytes, Tiles: [Unpin + UnwindSafe + RefUnwindSafe + Debug];
    Region<'static, String>, TileRegion<'static, String>, Tile<'static, String>: [Copy];
    Tile<'static, u8>: [Auto + Debug + Index<usize, Output = [u8]>];
    TileMut<'static, u8>: [Send + Sync + Unpin + RefUnwindSafe + Debug];
    TileMut<'static, u8>: [IndexMut<usize, Output = [u8]>];

    Bytes, Slice: [Source<'static, Shared = Slice>];
    Tiles, Tile<'static, u8>: [Source<'static, Shared = Tile<'static, u8>>];
    Bytes: [Target<'static, Item = u8, Unique = SliceMut>];
    Tiles: [Target<'static, Item = u8, Unique = TileMut<'static, u8>>];
    In<Bytes>: [Args<'static, View = Slice, Outputs<'static> = ()>];
    InOut<Bytes>, Out<Bytes>: [Args<'static, View = SliceMut, Outputs<'static> = ()>];
    New<u8>: [Args<'static, View = SliceMut, Outputs<'static> = Bytes>];
    [New<u8>; 9]: [Args<'static, View = [SliceMut; 9], Outputs<'static> = [Bytes; 9]>];
    (In<Bytes>, New<u8>): [Args<'static, View = (Slice, SliceMut), Outputs<'static> = ((), Bytes)>];
}

/// Each of these is its own view.
macro_rules! views {
    ($($type:ty),+) => { implements! { $($type: [View<At<'static> = $type>];)+ } };
}

/// Tuples of every length up to that of the list.
macro_rules! tuples {
    () => {};
    ($first:ty $(, $rest:ty)*) => {
        views!(($first, $($rest,)*));
        implements! { (In<$first>, $(In<$rest>,)*): [Args<'static, View = ($first, $($rest,)*)>]; }
        tuples!($($rest),*);
    };
}

implements! { (): [Args<'static, View = (), Outputs<'static> = ()>]; }
views! { (), Slice, SliceMut, [Slice; 9], Tile<'static, u8>, TileMut<'static, u8> }
tuples! { Slice, Slice, Slice, Slice, Slice, Slice, Slice, Slice }

variants! { Error:
    Ring { 0: RingError }, ScopeTooLarge { needed: usize, capacity: usize },
    ClosureTooLarge { needed: usize, capacity: usize }, Aliased {}, ForeignRegion {},
    NoWorkers { 0: WorkerKind }, InvalidWindow { 0: usize }, Spawn { 0: String },
    Panicked { 0: String }, Abandoned {}, Cancelled {},
}

fields! { Stats { tasks: u64, ring_bytes: usize, peak_ring_bytes: usize } }

const KIND: WorkerKind = WorkerKind("kind");
const _: New<u8> = New::items(1);

functions! {
    |WorkerKind(name)| name => fn(WorkerKind) -> &'static str;
    |In(a), InOut(b), Out(c)| [a, b, c] => fn(In<u8>, InOut<u8>, Out<u8>) -> [u8; 3];
    Runtime::builder => fn() -> Builder;
    Runtime::stats => fn(&Runtime) -> Stats;
    Builder::ring_bytes => fn(Builder, usize) -> Builder;
    Builder::window => fn(Builder, usize) -> Builder;
    Builder::workers => fn(Builder, WorkerKind, usize) -> Builder;
    Builder::build => fn(Builder) -> Result<Runtime, Error>;
    Region::len => fn(&Bytes) -> usize;
    Region::is_empty => fn(&Bytes) -> bool;
    Region::slice => fn(Bytes, Rows) -> Bytes;
    Region::tile => fn(Bytes, usize, Rows, Rows) -> Tiles;
    Tile::new => fn(Slice, usize, Rows, Rows) -> Tile<'static, u8>;
    Tile::shape => fn(&Tile<'static, u8>) -> (usize, usize);
    |tile| Box::new(tile.rows())
        => fn(&Tile<'static, u8>) -> Box<dyn ExactSizeIterator<Item = Slice> + Send + Sync>;
    TileMut::as_tile => for<'t> fn(&'t TileMut<'static, u8>) -> Tile<'t, u8>;
    |tile| Box::new(tile.rows_mut()) => for<'t> fn(&'t mut TileMut<'static, u8>)
        -> Box<dyn ExactSizeIterator<Item = &'t mut [u8]> + 't>;
    |covariant, _| covariant => for<'t> fn(Tile<'static, u8>, &'t ()) -> Tile<'t, u8>;
    Completion::complete => fn(Completion<SliceMut>) -> Result<(), Error>;
    inferred => fn(&mut Runtime, &mut [u8], &[u8]) -> Result<u8, Error>;
    spelled_out => fn(&mut Runtime) -> Result<(), Error>;
    generic::<New<u8>, Bytes> => fn(&mut Scope<'static, 'static>, New<u8>, Bytes);
}

/// No closure names its error type, and nothing outside them does either.
fn inferred(runtime: &mut Runtime, lent: &mut [u8], shared: &[u8]) -> Result<u8, Error> {
    let once = String::new();
    let _ = runtime.run(|_| Ok(())).is_ok();
    runtime.run(|run| run.scope(|_| Ok(()))).unwrap();
    let first = runtime.run(|run| {
        let lent = run.lend(lent);
        run.scope(|_| Ok(()))?;
        run.scope(|scope| {
            let arguments = (In(shared), InOut(lent), New::<u8>::items(1));
            let ((), (), made) = scope.submit(KIND, arguments, |(shared, lent, new)| {
                drop(once);
                new[0] = shared[0] + lent[0];
            })?;
            scope.scope(|_| Ok(()))?;
            scope.scope(|inner| {
                inner.submit(KIND, In(made), |_| panic!("a task may diverge"))?;
                inner.submit_deferred(KIND, Out(lent), |mut completion| {
                    let length: Result<usize, Error> = completion.access(|lent| lent.len());
                    length.and_then(|_| completion.complete()).unwrap();
                })
            })?;
            let made: &[u8] = scope.read(made)?;
            made.first().copied().ok_or(Error::Cancelled)
        })
    })?;
    Ok(first + 1)
}

/// The number of type parameters is part of the API.
fn spelled_out(runtime: &mut Runtime) -> Result<(), Error> {
    runtime.run::<()>(|run: &mut Orchestrator<'_, '_>| {
        let lent = run.lend::<String>(&mut []);
        run.scope::<()>(|scope: &mut Scope<'_, '_>| {
            scope.submit::<()>(KIND, (), |()| {})?;
            scope.submit_deferred::<()>(KIND, (), |mut completion: Completion<()>| {
                completion.access::<()>(|()| {}).unwrap();
            })?;
            scope.read::<Region<'_, String>>(lent)?;
            scope.scope::<()>(|_| Ok(()))
        })
    })
}

/// The traits are enough as bounds.
fn generic<A: Args<'static>, T: Target<'static>>(scope: &mut Scope<'_, 'static>, all: A, one: T) {
    let _: Result<A::Outputs<'_>, Error> = scope.submit(KIND, all, |_| {});
    let _ = scope.submit_deferred(KIND, InOut(one), |_: Completion<T::Unique>| {});
}
