//! One workload, on the heap or on a baseline.

use crate::support::{Kernel, bind, storage, submit, wait, words};
use banditalloc::gpu::wgpu::{BindGroupEntry, Buffer, CommandEncoder, Device};
use banditalloc::gpu::{Heap, HeapConfig, HeapStats, read_buffer};

pub const INVOCATIONS: u32 = 65_536;
const HEAP_BYTES: u64 = 48 << 20;
/// The length of each of the array baseline's lists.
const SLOTS: u32 = 4 * INVOCATIONS;

/// The smallest and the largest request, and the mean number of rounds that a block lives.
pub type Workload = (u32, u32, u32);

#[derive(Clone, Copy)]
pub enum Baseline {
    Linked,
    Array,
    Bump,
}

enum Allocator {
    Ours(Box<Heap>),
    /// The books, and what runs between rounds.
    Theirs(Baseline, Buffer, Option<Kernel>),
}

pub struct Churn {
    device: Device,
    allocator: Allocator,
    kernel: Kernel,
    run: Buffer,
    rounds: u32,
}

impl Churn {
    pub fn ours(device: &Device, workload: Workload) -> Self {
        let config = match workload {
            (min, max, _) if min == max => {
                HeapConfig::node_pool("heap", max, HEAP_BYTES as u32 / max)
            }
            _ => HeapConfig::new("heap", HEAP_BYTES),
        };
        let heap = Heap::new(device, &config).unwrap();
        let source = heap.wgsl(0, 0) + include_str!("../shaders/ours.wgsl");
        let (kernel, run) = compile(device, workload, &source, heap.bind_entries(0));
        Self::new(device, Allocator::Ours(Box::new(heap)), kernel, run)
    }

    pub fn baseline(
        device: &Device,
        workload: Workload,
        baseline: Baseline,
        counting: bool,
    ) -> Self {
        let data = storage(device, HEAP_BYTES);
        let books = storage(device, 4096 + 16 * 4 * u64::from(SLOTS));
        let entries = [bind(0, &data), bind(1, &books)];
        let common = format!("const COUNTING = {counting}; const SLOTS = {SLOTS}u;\n")
            + include_str!("../shaders/baseline.wgsl");
        let (source, between) = match baseline {
            Baseline::Linked => (include_str!("../shaders/linked.wgsl"), None),
            Baseline::Bump => (include_str!("../shaders/bump.wgsl"), None),
            Baseline::Array => {
                let collect = common.clone() + include_str!("../shaders/array_collect.wgsl");
                let collect = Kernel::new(device, &collect, &entries);
                (include_str!("../shaders/array.wgsl"), Some(collect))
            }
        };
        let (kernel, run) = compile(device, workload, &(common + source), entries);
        let allocator = Allocator::Theirs(baseline, books, between);
        Self::new(device, allocator, kernel, run)
    }

    fn new(device: &Device, allocator: Allocator, kernel: Kernel, run: Buffer) -> Self {
        Self {
            device: device.clone(),
            allocator,
            kernel,
            run,
            rounds: 0,
        }
    }

    /// Runs rounds, a submission each, and waits for them.
    pub fn run(&mut self, rounds: u32) {
        for _ in 0..rounds {
            self.rounds += 1;
            let queue = self.device.queue();
            queue.write_buffer(&self.run, 0, &self.rounds.to_le_bytes());
            submit(&self.device, |encoder| {
                self.kernel.record(encoder, INVOCATIONS / 256);
                self.collect(encoder);
            });
        }
        wait(&self.device);
    }

    pub fn collect(&self, encoder: &mut CommandEncoder) {
        match &self.allocator {
            Allocator::Ours(heap) => heap.collect(encoder),
            Allocator::Theirs(Baseline::Bump, books, _) => encoder.clear_buffer(books, 0, Some(4)),
            Allocator::Theirs(_, _, Some(kernel)) => kernel.record(encoder, 1),
            Allocator::Theirs(..) => {}
        }
    }

    /// How many allocations failed or were overwritten.
    pub fn faults(&self) -> u32 {
        words(&self.device, &self.run)[1]
    }

    pub fn stats(&self) -> HeapStats {
        match &self.allocator {
            Allocator::Ours(heap) => heap.stats().unwrap(),
            Allocator::Theirs(..) => panic!("a baseline keeps no statistics"),
        }
    }

    /// Atomic writes so far to list heads and bump pointers that workgroups share.
    pub fn contended(&self) -> u64 {
        if let Allocator::Theirs(_, books, _) = &self.allocator {
            return read_buffer::<u32>(&self.device, books, 64..68).unwrap()[0].into();
        }
        let stats = self.stats();
        if stats.sweeps != 0 {
            // Lists share holes and pages: an allocation writes to both, and a free to its page.
            return 2 * stats.allocations + stats.frees;
        }
        // A transfer takes its tickets, and may add to a shared count.
        stats.shared_pops + stats.steals + stats.bumps + stats.overflows + 2 * stats.transfers
    }
}

fn compile(
    device: &Device,
    (min, max, lifetime): Workload,
    allocator: &str,
    entries: [BindGroupEntry<'_>; 2],
) -> (Kernel, Buffer) {
    let (held, run) = (
        storage(device, 4 * u64::from(INVOCATIONS)),
        storage(device, 8),
    );
    let source = format!("const MIN_BYTES = {min}u; const MAX_BYTES = {max}u;\n")
        + &format!("const LIFETIME = {lifetime}u;\n{allocator}")
        + include_str!("../shaders/churn.wgsl");
    let entries = [entries, [bind(2, &held), bind(3, &run)]].concat();
    (Kernel::new(device, &source, &entries), run)
}
