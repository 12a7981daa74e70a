//! Drives a heap from the host, and checks every reply against a model of it.

use crate::support::{Kernel, bind, storage, submit, words};
use banditalloc::gpu::wgpu::{Buffer, Device};
use banditalloc::gpu::{Heap, HeapConfig, HeapStats, read_buffer};

pub const INVOCATIONS: usize = 65_536;
pub const WORKGROUP: usize = 256;
const GRANULE: usize = 16;
pub const MAX_BLOCK: u32 = 1 << 20;

/// Each takes a size or a handle. The numbers are those of `driver.wgsl`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Alloc = 1,
    AllocZeroed,
    Free,
    WipeAndFree,
    Inspect,
    /// An `Inspect` that leaves the stamps to be checked when the block is freed.
    Glance,
}

/// An action, a list and the action's argument.
pub type Order = (Action, u32, u32);

pub struct Driver {
    device: Device,
    pub heap: Heap,
    is_pool: bool,
    kernel: Kernel,
    orders: Buffer,
    replies: Buffer,
    /// Which granules are live, or were freed since the last collect.
    taken: Vec<bool>,
    /// The handle and size of the live block that starts at each granule.
    live: Vec<Option<(u32, u32)>>,
    freed: Vec<std::ops::Range<usize>>,
    expected: HeapStats,
}

impl Driver {
    pub fn pool(device: &Device, config: &HeapConfig<'_>) -> Self {
        Self {
            is_pool: true,
            ..Self::new(device, config)
        }
    }

    pub fn new(device: &Device, config: &HeapConfig<'_>) -> Self {
        let heap = Heap::new(device, config).unwrap();
        let [orders, replies] = [(); 2].map(|()| storage(device, 12 * INVOCATIONS as u64));
        let source = heap.wgsl(0, 0) + include_str!("driver.wgsl");
        let entries = [heap.bind_entries(0), [bind(2, &orders), bind(3, &replies)]].concat();
        let granules = heap.capacity_bytes() as usize / GRANULE;
        Self {
            kernel: Kernel::new(device, &source, &entries),
            is_pool: false,
            device: device.clone(),
            taken: vec![false; granules],
            live: vec![None; granules],
            freed: Vec::new(),
            expected: HeapStats::default(),
            heap,
            orders,
            replies,
        }
    }

    /// Carries out the orders in one dispatch. Returns a handle, or 1 or 0 for true or false, each.
    pub fn run(&mut self, orders: &[Order]) -> Vec<u32> {
        let encode = |&(action, list, argument): &Order| [action as u32, list, argument];
        let mut words: Vec<_> = orders.iter().map(encode).collect();
        words.resize(orders.len().next_multiple_of(WORKGROUP), [0; 3]);
        let queue = self.device.queue();
        queue.write_buffer(&self.orders, 0, bytemuck::cast_slice(&words));
        let workgroups = (words.len() / WORKGROUP) as u32;
        submit(&self.device, |pass| self.kernel.record(pass, workgroups));
        let bytes = 0..12 * orders.len() as u64;
        let replies: Vec<[u32; 3]> = read_buffer(&self.device, &self.replies, bytes).unwrap();

        for (&order, &[value, size, wrong]) in orders.iter().zip(&replies) {
            assert_eq!(wrong, 0, "{order:?} found its block overwritten or dirty");
            match order {
                (Action::Inspect | Action::Glance, ..) => {}
                _ if value == 0 => {}
                (Action::Alloc | Action::AllocZeroed, _, asked) => self.born(value, asked, size),
                (Action::Free | Action::WipeAndFree, _, handle) => self.died(handle),
            }
        }
        let refused = |(order, reply): (&Order, &[u32; 3])| {
            let asked = matches!(
                order,
                (Action::Alloc | Action::AllocZeroed, _, 1..=MAX_BLOCK)
            );
            (asked && reply[0] == 0).then_some(order.2 as usize)
        };
        if let Some(least) = orders.iter().zip(&replies).filter_map(refused).min() {
            let longest = self.holes().max().unwrap_or(0) * GRANULE;
            assert!(
                longest < least,
                "{least} bytes were refused beside a hole of {longest}"
            );
        }
        replies.iter().map(|reply| reply[0]).collect()
    }

    /// The granules before each run of taken ones, and after the last.
    fn holes(&self) -> impl Iterator<Item = usize> {
        self.taken.split(|&taken| taken).map(<[bool]>::len)
    }

    /// Gives the same action to consecutive invocations, each on its workgroup's list.
    pub fn spread(&mut self, action: Action, arguments: &[u32]) -> Vec<u32> {
        let order = |(index, &argument)| (action, (index / WORKGROUP) as u32, argument);
        self.run(&arguments.iter().enumerate().map(order).collect::<Vec<_>>())
    }

    pub fn one(&mut self, action: Action, argument: u32) -> u32 {
        self.spread(action, &[argument])[0]
    }

    /// Asks for `count` blocks, and returns those that were granted.
    pub fn alloc(&mut self, count: usize, bytes: u32) -> Vec<u32> {
        let mut handles = self.spread(Action::Alloc, &vec![bytes; count]);
        handles.retain(|&handle| handle != 0);
        handles
    }

    pub fn free(&mut self, handles: &[u32]) {
        assert!(!self.spread(Action::Free, handles).contains(&0));
    }

    /// Collects, and checks that every byte is accounted for.
    pub fn collect(&mut self) -> HeapStats {
        submit(&self.device, |encoder| self.heap.collect(encoder));
        self.audit()
    }

    pub fn coalesce(&mut self) -> HeapStats {
        submit(&self.device, |encoder| self.heap.coalesce(encoder));
        self.audit()
    }

    fn audit(&mut self) -> HeapStats {
        for granules in self.freed.drain(..) {
            self.taken[granules].fill(false);
        }
        let (stats, expected) = (self.heap.stats().unwrap(), &self.expected);
        assert_eq!(stats.live_bytes, expected.live_bytes);
        assert_eq!(stats.allocations, expected.allocations);
        assert_eq!(stats.frees, expected.frees);
        assert!(stats.high_water_bytes >= expected.high_water_bytes);
        let total = stats.live_bytes + stats.free_bytes + stats.bump_bytes;
        assert_eq!(total, self.heap.capacity_bytes(), "{stats:?}");
        if self.is_pool {
            let nodes = self.live.iter().flatten().count() as u64 + stats.free_blocks;
            assert_eq!(stats.bumps, nodes);
        } else {
            let (count, last) = self.holes().fold((0, 0), |(count, last), hole| {
                (count + u64::from(last != 0), hole * GRANULE)
            });
            assert_eq!((stats.free_blocks, stats.bump_bytes), (count, last as u64));
            assert_eq!(stats.high_water_bytes, expected.high_water_bytes);
        }
        stats
    }

    fn born(&mut self, handle: u32, asked: u32, size: u32) {
        assert!(size >= asked, "{size} bytes for {asked}");
        let start = self.granule(handle);
        let end = start + size as usize / GRANULE;
        let granules = &mut self.taken[start..end];
        assert!(!granules.contains(&true), "{start}..{end} overlaps");
        granules.fill(true);
        self.live[start] = Some((handle, size));
        let expected = &mut self.expected;
        expected.allocations += 1;
        expected.live_bytes += u64::from(size);
        expected.high_water_bytes = expected.high_water_bytes.max((end * GRANULE) as u64);
    }

    /// Tells the model that a block was freed.
    pub fn died(&mut self, handle: u32) {
        let start = self.granule(handle);
        let (owner, size) = self.live[start].take().expect("the block was live");
        assert_eq!(owner, handle, "a stale handle freed a block");
        self.freed.push(start..start + size as usize / GRANULE);
        self.expected.frees += 1;
        self.expected.live_bytes -= u64::from(size);
    }

    pub fn granule(&self, handle: u32) -> usize {
        self.heap.byte_offset(handle).unwrap() as usize / GRANULE
    }
}

/// Runs statements in one invocation, and returns what they left in `out`.
pub fn run_once(device: &Device, heap: &Heap, body: &str) -> Vec<u32> {
    let source = heap.wgsl(0, 0)
        + "@group(0) @binding(2) var<storage, read_write> out: array<u32, 32>;
        @compute @workgroup_size(1)
        fn main() { heap_use_bindings(); _ = out[0];"
        + body
        + "}";
    let (out, [data, books]) = (storage(device, 4 * 32), heap.bind_entries(0));
    let kernel = Kernel::new(device, &source, &[data, books, bind(2, &out)]);
    submit(device, |encoder| kernel.record(encoder, 1));
    words(device, &out)
}
