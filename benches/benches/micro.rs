//! Single operations, called through `GlobalAlloc`. Unlike in the race, the allocators share a
//! process and may be inlined into the loop.

#[path = "../src/contestants/mi_malloc.rs"]
mod mi_malloc;

use criterion::{BenchmarkId, Criterion, Throughput};
use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::time::Duration;

const BATCH: usize = 1000;

/// A block that is freed when dropped.
struct Block<'a, A: GlobalAlloc> {
    allocator: &'a A,
    start: *mut u8,
    layout: Layout,
}

impl<'a, A: GlobalAlloc> Block<'a, A> {
    fn new(allocator: &'a A, layout: Layout, zeroed: bool) -> Self {
        assert_ne!(layout.size(), 0);
        // SAFETY: the size is not zero.
        let start = unsafe {
            if zeroed {
                allocator.alloc_zeroed(layout)
            } else {
                allocator.alloc(layout)
            }
        };
        let mut block = Self {
            allocator,
            start,
            layout,
        };
        block.touch();
        block
    }

    fn double(&mut self) {
        let (doubled, _) = self.layout.extend(self.layout).expect("the size fits");
        // SAFETY: the block is live with this layout, and the new size is that of a valid layout.
        self.start = unsafe {
            self.allocator
                .realloc(self.start, self.layout, doubled.size())
        };
        self.layout = doubled;
        self.touch();
    }

    fn touch(&mut self) {
        if self.start.is_null() {
            // Unwinding would free the null block.
            std::process::abort();
        }
        // SAFETY: the block is live and holds at least one byte.
        unsafe { black_box(self.start).write(1) }
    }
}

impl<A: GlobalAlloc> Drop for Block<'_, A> {
    fn drop(&mut self) {
        // SAFETY: the block came from this allocator with this layout.
        unsafe { self.allocator.dealloc(self.start, self.layout) }
    }
}

fn layout(size: usize, align: usize) -> Layout {
    black_box(Layout::from_size_align(size, align).expect("the layout is valid"))
}

fn measure(criterion: &mut Criterion, label: &str, allocator: &impl GlobalAlloc) {
    for (name, size, align, zeroed) in [
        ("pair", 16, 8, false),
        ("pair", 256, 8, false),
        ("pair", 16 << 10, 8, false),
        ("pair", 1 << 20, 8, false),
        ("pair-zeroed", 4096, 8, true),
        ("pair-aligned", 256, 128, false),
    ] {
        let layout = layout(size, align);
        criterion
            .benchmark_group(name)
            .bench_function(BenchmarkId::new(label, size), |bencher| {
                bencher.iter(|| drop(Block::new(allocator, layout, zeroed)));
            });
    }
    for size in [64, 1024] {
        let layout = layout(size, 8);
        let mut blocks = Vec::with_capacity(BATCH);
        let mut group = criterion.benchmark_group("batch");
        group.throughput(Throughput::Elements(BATCH as u64));
        group.bench_function(BenchmarkId::new(label, size), |bencher| {
            bencher.iter(|| {
                blocks.extend((0..BATCH).map(|_| Block::new(allocator, layout, false)));
                blocks.clear();
            });
        });
    }
    let limit = 64 << 10;
    criterion.benchmark_group("realloc").bench_function(
        BenchmarkId::new(label, limit),
        |bencher| {
            bencher.iter(|| {
                let mut block = Block::new(allocator, layout(8, 8), false);
                while block.layout.size() < limit {
                    block.double();
                }
            });
        },
    );
}

fn main() {
    let criterion = &mut Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    measure(criterion, "banditalloc", &banditalloc::BanditAlloc);
    measure(criterion, "mimalloc", &mimalloc::MiMalloc);
    measure(criterion, "mimalloc-plain", &mi_malloc::PlainMiMalloc);
    measure(criterion, "system", &System);
    #[cfg(feature = "jemalloc")]
    measure(criterion, "jemalloc", &tikv_jemallocator::Jemalloc);
    #[cfg(feature = "all-peers")]
    measure(criterion, "snmalloc", &snmalloc_rs::SnMalloc);
    criterion.final_summary();
}
