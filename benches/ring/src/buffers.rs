//! The ring against bumpalo and mimalloc.

use crate::race::race;
use banditalloc::ring::{ALIGN, Block, Ring};
use bumpalo::Bump;
use libmimalloc_sys::{mi_free, mi_malloc, mi_malloc_aligned};
use std::alloc::Layout;
use std::ffi::c_void;
use std::hint::{self, black_box};
use std::mem::{self, MaybeUninit};
use std::ops::RangeInclusive;
use std::ptr::NonNull;
use std::sync::mpsc::{self, TryRecvError, TrySendError};
use std::thread;

const BATCH: usize = 4096;
const FIFO_BATCHES: usize = 25;
const PARCEL: usize = 32;
const SIZES: [RangeInclusive<usize>; 4] = [64..=64, 16..=512, 256..=4096, 4096..=65536];

fn draw(sizes: &RangeInclusive<usize>) -> Vec<usize> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..BATCH).map(|_| rng.usize(sizes.clone())).collect()
}

/// Allocation alone: both arenas fill up with aligned blocks and are then reset.
pub fn alloc() {
    const BATCHES: usize = 500;
    for range in &SIZES[..3] {
        let sizes = draw(range);
        let capacity = BATCH * (range.end() + ALIGN);
        let mut ring = Ring::new(capacity).unwrap();
        let mut bump = Bump::with_capacity(capacity);
        let mut with_ring = || {
            for _ in 0..BATCHES {
                for &size in &sizes {
                    let block = ring.try_alloc::<u8>(size).unwrap();
                    black_box(block.as_ptr());
                    mem::forget(block);
                }
                ring.reset();
            }
        };
        let mut with_bump = || {
            for _ in 0..BATCHES {
                for &size in &sizes {
                    // SAFETY: the sizes are small. This spares bumpalo a check.
                    let layout = unsafe { Layout::from_size_align_unchecked(size, ALIGN) };
                    black_box(bump.alloc_layout(layout));
                }
                bump.reset();
            }
        };
        race(
            &format!("allocate {range:?} bytes"),
            BATCH * BATCHES,
            &mut [("bumpalo", &mut with_bump), ("ring", &mut with_ring)],
        );
    }
}

/// A block from mimalloc's C interface, with its first byte written.
struct Malloced(NonNull<c_void>);

// SAFETY: mimalloc frees from any thread.
unsafe impl Send for Malloced {}

impl Malloced {
    #[inline]
    fn new<const ALIGNED: bool>(size: usize) -> Self {
        // SAFETY: the alignment is a power of two, and no size is zero.
        unsafe {
            let block = match ALIGNED {
                true => mi_malloc_aligned(size, ALIGN),
                false => mi_malloc(size),
            };
            let block = NonNull::new(block).unwrap();
            block.cast().write(1_u8);
            Self(block)
        }
    }
}

impl Drop for Malloced {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: it came from mimalloc.
        unsafe { mi_free(self.0.as_ptr()) }
    }
}

trait Buffer: Send + Sized {
    fn first(&self) -> MaybeUninit<u8>;

    fn consume(self) {
        black_box(self.first());
    }
}

impl Buffer for Malloced {
    fn first(&self) -> MaybeUninit<u8> {
        // SAFETY: the block is live and not empty.
        unsafe { self.0.cast().read() }
    }
}

impl Buffer for Block<'_, MaybeUninit<u8>> {
    fn first(&self) -> MaybeUninit<u8> {
        self[0]
    }
}

/// How blocks travel from their allocation to their release.
#[derive(Clone, Copy, Debug)]
enum Path {
    /// Each block replaces the oldest of those in flight.
    OneThread,
    /// The same, but of each two neighbours the newer goes first.
    Swapped,
    /// A bounded channel carries blocks to a thread that reads their first byte and drops them.
    TwoThreads,
}

impl Path {
    #[inline(never)]
    fn stream<B: Buffer>(self, depth: usize, sizes: &[usize], alloc: impl Fn(usize) -> B) {
        match self {
            Self::OneThread | Self::Swapped => {
                let mut live: Vec<B> = sizes[..depth].iter().map(|&size| alloc(size)).collect();
                for _ in 0..FIFO_BATCHES {
                    for sizes in sizes.chunks(depth) {
                        for (oldest, &size) in live.iter_mut().zip(sizes) {
                            *oldest = alloc(size);
                        }
                        if matches!(self, Self::Swapped) {
                            live.chunks_exact_mut(2).for_each(<[B]>::reverse);
                        }
                        black_box(&mut live);
                    }
                }
            }
            // Parcels and polling keep the channel's own cost out of the figure.
            Self::TwoThreads => thread::scope(|threads| {
                let (sender, receiver) = mpsc::sync_channel::<[B; PARCEL]>(depth / PARCEL - 2);
                threads.spawn(move || {
                    loop {
                        match receiver.try_recv() {
                            Ok(parcel) => parcel.into_iter().for_each(B::consume),
                            Err(TryRecvError::Empty) => hint::spin_loop(),
                            Err(TryRecvError::Disconnected) => return,
                        }
                    }
                });
                let parcels = sizes.as_chunks::<PARCEL>().0.iter().cycle();
                for sizes in parcels.take(BATCH * FIFO_BATCHES / PARCEL) {
                    let mut parcel = sizes.map(&alloc);
                    while let Err(TrySendError::Full(back)) = sender.try_send(parcel) {
                        parcel = back;
                    }
                }
            }),
        }
    }
}

/// Allocation, a write to the first byte, and release in order of age.
pub fn fifo() {
    for (path, depth) in [
        (Path::OneThread, 16),
        (Path::OneThread, 256),
        (Path::Swapped, 256),
        (Path::TwoThreads, 256),
    ] {
        for range in &SIZES {
            let sizes = draw(range);
            // Room for the blocks in flight at their largest, and 16 KiB to spare.
            let ring = Ring::new((depth + 2) * range.end() + (16 << 10)).unwrap();
            let from_ring = |size| {
                let mut block = ring.alloc::<u8>(size).unwrap();
                block[0].write(1);
                block
            };
            race(
                &format!("FIFO, {path:?}, {depth} in flight, {range:?} bytes"),
                BATCH * FIFO_BATCHES,
                &mut [
                    ("ring", &mut || path.stream(depth, &sizes, from_ring)),
                    ("mi_malloc", &mut || {
                        path.stream(depth, &sizes, Malloced::new::<false>);
                    }),
                    ("mi_malloc_aligned", &mut || {
                        path.stream(depth, &sizes, Malloced::new::<true>);
                    }),
                ],
            );
        }
    }
}
