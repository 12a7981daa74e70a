//! The buffer pool's benchmarks. offset-allocator works in the same 256-byte units as the pool.

use crate::race;
use crate::support::{storage, wait};
use banditalloc::gpu::wgpu::{BufferUsages, Device};
use banditalloc::gpu::{Access, BufferPool, Fence, PoolConfig, PoolRange};
use fastrand::Rng;
use offset_allocator::{Allocation, Allocator};
use std::hint::black_box;

const ARENA: u64 = 256 << 20;
const UNIT: u64 = 256;
const STEPS: usize = 400_000;
const FRAME: usize = 1000;

/// A name, a distribution of sizes, and how many ranges are live in the timed runs.
type Workload = (&'static str, fn(&mut Rng) -> u64, usize);

const WORKLOADS: [Workload; 3] = [
    ("1 B to 4 KiB", |rng| rng.u64(1..=4096), 50_000),
    (
        "log 256 B to 1 MiB",
        |rng| (8.0 + 12.0 * rng.f64()).exp2() as u64,
        1000,
    ),
    ("powers of two", |rng| UNIT << rng.u32(..9), 5000),
];

trait Contender {
    type Range: Copy;
    fn take(&mut self, size: u64) -> Option<Self::Range>;
    fn give(&mut self, range: Self::Range);
}

impl Contender for Allocator {
    type Range = Allocation;
    #[inline]
    fn take(&mut self, size: u64) -> Option<Allocation> {
        self.allocate(size.div_ceil(UNIT) as u32)
    }
    #[inline]
    fn give(&mut self, range: Allocation) {
        self.free(range);
    }
}

impl Contender for BufferPool {
    type Range = PoolRange;
    #[inline]
    fn take(&mut self, size: u64) -> Option<PoolRange> {
        self.alloc(size, Access::Writable).ok()
    }
    #[inline]
    fn give(&mut self, range: PoolRange) {
        self.free_now(range).unwrap();
    }
}

fn peer() -> Allocator {
    Allocator::with_max_allocs((ARENA / UNIT) as u32, 1 << 19)
}

/// A pool whose first buffer is as large as the peer's arena.
fn pool(device: &Device) -> BufferPool {
    let config = PoolConfig::new(BufferUsages::STORAGE).buffer_size(ARENA);
    BufferPool::new(device, config).unwrap()
}

/// A pool that fails where it would add a second buffer.
struct OneBuffer(BufferPool);

impl Contender for OneBuffer {
    type Range = PoolRange;
    fn take(&mut self, size: u64) -> Option<PoolRange> {
        self.0.take(size).filter(|_| self.0.stats().buffers == 1)
    }
    fn give(&mut self, range: PoolRange) {
        self.0.give(range);
    }
}

/// Replaces the live range in each step's place by one of the step's size.
fn churn<C: Contender>(mut contender: C, live: usize, steps: &[(usize, u64)]) -> impl FnMut() {
    let first = |&(_, size): &(usize, u64)| contender.take(size).unwrap();
    let mut ranges: Vec<_> = steps[..live].iter().map(first).collect();
    move || {
        for &(place, size) in steps {
            contender.give(ranges[place]);
            ranges[place] = contender.take(size).unwrap();
        }
    }
}

/// The same with deferred frees, and a fence for each frame.
fn fenced_churn(device: &Device, live: usize, steps: &[(usize, u64)]) -> impl FnMut() {
    let mut pool = BufferPool::new(device, PoolConfig::new(BufferUsages::STORAGE)).unwrap();
    let mut ranges: Vec<_> = (0..live)
        .map(|at| pool.take(steps[at].1).unwrap())
        .collect();
    move || {
        for frame in steps.chunks(FRAME) {
            for &(place, size) in frame {
                pool.free(ranges[place]).unwrap();
                ranges[place] = pool.take(size).unwrap();
            }
            pool.retire(Fence::submitted(device));
            wait(device);
        }
    }
}

/// The share of the arena that is in use when a request first fails, under churn that slowly grows.
fn fill_at_failure<C: Contender>(mut contender: C, size: fn(&mut Rng) -> u64, seed: u64) -> f64 {
    let (mut rng, mut live) = (Rng::with_seed(seed), Vec::new());
    loop {
        if !live.is_empty() && rng.u8(..100) < 45 {
            let (range, _) = live.swap_remove(rng.usize(..live.len()));
            contender.give(range);
            continue;
        }
        let size = size(&mut rng).next_multiple_of(UNIT);
        match contender.take(size) {
            Some(range) => live.push((range, size)),
            None => return live.iter().map(|(_, size)| size).sum::<u64>() as f64 / ARENA as f64,
        }
    }
}

pub fn run(device: &Device) {
    for (name, size, live) in WORKLOADS {
        let mut rng = Rng::with_seed(7);
        let step = |_| (rng.usize(..live), size(&mut rng));
        let steps: Vec<_> = (0..STEPS).map(step).collect();
        let mut buffers: Vec<_> = (0..FRAME).map(|_| storage(device, UNIT)).collect();
        let mut create = || {
            for &(place, size) in &steps[..STEPS / 100] {
                buffers[place % FRAME] = black_box(storage(device, size));
            }
            wait(device);
        };
        let mut ours = churn(pool(device), live, &steps);
        let mut theirs = churn(peer(), live, &steps);
        let mut fenced = fenced_churn(device, live, &steps);
        let times = race(15, &mut [&mut ours, &mut theirs, &mut fenced, &mut create]);

        println!("\n{name:24} ns a pair  pool's speed");
        for (name, time) in [
            ("pool", times[0]),
            ("offset-allocator", times[1]),
            ("pool, fenced frees", times[2]),
            ("create_buffer", times[3] * 100.0),
        ] {
            let nanos = time * 1e9 / STEPS as f64;
            println!("{name:24} {nanos:9.1} {:12.2}x", time / times[0]);
        }
        let mean = |fill: &dyn Fn(u64) -> f64| (0..10).map(fill).sum::<f64>() * 10.0;
        println!(
            "full at the first failure: pool {:.2}%, offset-allocator {:.2}%",
            mean(&|seed| fill_at_failure(OneBuffer(pool(device)), size, seed)),
            mean(&|seed| fill_at_failure(peer(), size, seed)),
        );
    }
}
