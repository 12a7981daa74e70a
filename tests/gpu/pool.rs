//! The host's buffer pool.

use crate::support::{Kernel, storage, submit, wait, words};
use banditalloc::gpu::Access::{ReadOnly, Writable};
use banditalloc::gpu::wgpu::{BindGroupEntry, BufferUsages, Device};
use banditalloc::gpu::{BufferPool, Error, Fence, PoolConfig, PoolRange, read_buffer};

crate::tests![
    a_freed_range_keeps_its_data_until_its_readers_have_run,
    a_dropped_encoder_strands_no_range,
    read_only_and_writable_ranges_share_a_dispatch,
    offsets_meet_the_device_and_the_stride,
    a_pool_of_n_bytes_gives_n,
    bad_ranges_and_sizes_are_errors,
    buffers_are_released_after_a_spike,
    a_spent_budget_is_an_error_that_changes_nothing,
    the_pool_starts_small_and_doubles,
    outgrown_buffers_are_given_up,
    a_small_range_pins_no_huge_buffer,
    a_spent_budget_still_serves_from_a_huge_buffer,
    each_pass_reads_what_earlier_ones_wrote,
];

const MIB: u64 = 1 << 20;

fn default_pool(device: &Device) -> BufferPool {
    BufferPool::new(device, PoolConfig::new(BufferUsages::STORAGE)).unwrap()
}

fn config() -> PoolConfig {
    PoolConfig::new(BufferUsages::STORAGE).buffer_size(4096)
}

fn fill(device: &Device, pool: &BufferPool, range: PoolRange, byte: u8) {
    let (queue, bytes) = (device.queue(), vec![byte; range.size() as usize]);
    queue.write_buffer(pool.buffer(range).unwrap(), range.offset(), &bytes);
}

fn holds(device: &Device, pool: &BufferPool, range: PoolRange, byte: u8) -> bool {
    let bytes = range.offset()..range.offset() + range.size();
    let read = read_buffer::<u8>(device, pool.buffer(range).unwrap(), bytes);
    read.unwrap().iter().all(|&found| found == byte)
}

fn a_freed_range_keeps_its_data_until_its_readers_have_run(device: &Device) {
    let mut pool = BufferPool::new(device, config()).unwrap();
    let (old, copy) = (pool.alloc(4096, ReadOnly).unwrap(), storage(device, 4096));
    fill(device, &pool, old, 1);
    let mut reader = device.create_command_encoder(&Default::default());
    let home = pool.buffer(old).unwrap().clone();
    reader.copy_buffer_to_buffer(&home, old.offset(), &copy, 0, 4096);
    pool.free(old).unwrap();
    pool.retire(Fence::after(device, &reader));

    // Other work finishing does not count.
    submit(device, |_| {});
    wait(device);
    let new = pool.alloc(4096, ReadOnly).unwrap();
    fill(device, &pool, new, 2);
    assert_eq!(pool.stats().pending_bytes, 4096);
    device.queue().submit([reader.finish()]);
    assert_eq!(words(device, &copy), [0x0101_0101; 1024]);

    let reused = pool.alloc(4096, ReadOnly).unwrap();
    assert_eq!(pool.buffer(reused), Ok(&home));
}

fn a_dropped_encoder_strands_no_range(device: &Device) {
    let mut pool = BufferPool::new(device, config().budget(256)).unwrap();
    for _ in 0..3 {
        let range = pool.alloc(256, Writable).unwrap();
        pool.free(range).unwrap();
        let encoder = device.create_command_encoder(&Default::default());
        pool.retire(Fence::after(device, &encoder));
        assert!(pool.alloc(256, Writable).is_err());
        drop(encoder);
        pool.retire(Fence::submitted(device));
        wait(device);
    }
}

fn read_only_and_writable_ranges_share_a_dispatch(device: &Device) {
    let config = PoolConfig::new(BufferUsages::STORAGE | BufferUsages::UNIFORM).budget(1 << 20);
    let mut pool = BufferPool::new(device, config).unwrap();
    let ranges = [ReadOnly, Writable, ReadOnly, Writable].map(|access| pool.alloc(3, access));
    let ranges = ranges.map(Result::unwrap);
    fill(device, &pool, ranges[0], 3);
    fill(device, &pool, ranges[2], 4);
    let entry = |(binding, range)| {
        let resource = pool.binding(range).unwrap();
        BindGroupEntry { binding, resource }
    };
    let source = "
        @group(0) @binding(0) var<storage> a: u32;
        @group(0) @binding(1) var<storage, read_write> sum: u32;
        @group(0) @binding(2) var<uniform> b: u32;
        @group(0) @binding(3) var<storage, read_write> difference: u32;
        @compute @workgroup_size(1) fn main() { sum = a + b; difference = b - a; }";
    let entries: Vec<_> = (0..).zip(ranges).map(entry).collect();
    let kernel = Kernel::new(device, source, &entries);
    submit(device, |encoder| kernel.record(encoder, 1));
    assert!(holds(device, &pool, ranges[1], 7) && holds(device, &pool, ranges[3], 1));
}

fn offsets_meet_the_device_and_the_stride(device: &Device) {
    let storage = device.limits().min_storage_buffer_offset_alignment.into();
    for (usage, alignment) in [(BufferUsages::VERTEX, 4), (BufferUsages::STORAGE, storage)] {
        let mut pool = BufferPool::new(device, PoolConfig::new(usage).buffer_size(20_000)).unwrap();
        let (mut rng, mut live) = (fastrand::Rng::with_seed(2), Vec::new());
        for byte in 0..=255 {
            let (size, stride) = (rng.u64(1..999), [1, 6, 12, 20, 512][rng.usize(..5)]);
            let range = pool.alloc_strided(size, stride, ReadOnly).unwrap();
            let offset = range.offset();
            assert_eq!((offset % alignment, offset % stride), (0, 0));
            assert_eq!(pool.slice(range).unwrap().size(), size.next_multiple_of(4));
            fill(device, &pool, range, byte);
            live.push((range, byte));
            if rng.bool() {
                let (range, _) = live.swap_remove(rng.usize(..live.len()));
                pool.free_now(range).unwrap();
            }
        }
        for (range, byte) in live {
            assert!(holds(device, &pool, range, byte));
        }
    }
}

fn a_pool_of_n_bytes_gives_n(device: &Device) {
    for bytes in [1, 1001, 4096, 1_000_003, 256 << 20] {
        let config = config().buffer_size(bytes).budget(bytes);
        let mut pool = BufferPool::new(device, config).unwrap();
        for (size, stride, access) in [
            (1, 1, Writable),
            (bytes, 1, ReadOnly),
            (bytes, 20, ReadOnly),
            (bytes, 1, Writable),
        ] {
            let range = pool.alloc_strided(size, stride, access).unwrap();
            pool.free_now(range).unwrap();
        }
    }
}

fn bad_ranges_and_sizes_are_errors(device: &Device) {
    let [mut pool, mut other] = [(); 2].map(|()| BufferPool::new(device, config()).unwrap());
    let [old, foreign] = [&mut pool, &mut other].map(|pool| pool.alloc(8, ReadOnly).unwrap());
    assert_eq!(pool.free(foreign), Err(Error::ForeignRange));
    pool.free_now(old).unwrap();
    let new = pool.alloc(8, ReadOnly).unwrap();
    assert_eq!(new.offset(), old.offset());
    assert_eq!(pool.free(old), Err(Error::StaleRange));
    assert_eq!(pool.buffer(old), Err(Error::StaleRange));
    pool.free(new).unwrap();
    assert_eq!(pool.free_now(new), Err(Error::StaleRange));

    let too_large = device.limits().max_buffer_size + 1;
    for (size, stride) in [(0, 4), (too_large, 4), (u64::MAX, 4), (4, 0), (4, u64::MAX)] {
        let refusal = pool.alloc_strided(size, stride, ReadOnly);
        assert!(matches!(refusal, Err(Error::OutOfRange { .. })));
    }
    let unbindable = pool.alloc(too_large - 1, ReadOnly).unwrap();
    assert!(pool.binding(unbindable).is_err());
    for config in [
        config().buffer_size(0),
        config().buffer_size(too_large),
        config().budget(0),
        PoolConfig::new(BufferUsages::MAP_READ),
        PoolConfig::new(BufferUsages::BLAS_INPUT),
    ] {
        assert!(BufferPool::new(device, config).is_err(), "{config:?}");
    }
}

fn buffers_are_released_after_a_spike(device: &Device) {
    let mut pool = BufferPool::new(device, config()).unwrap();
    let kept = pool.alloc(100, Writable).unwrap();
    fill(device, &pool, kept, 9);
    let spike = [(); 200].map(|()| pool.alloc(1000, Writable).unwrap());
    assert_eq!(pool.stats().buffers, 51);
    spike.into_iter().try_for_each(|r| pool.free(r)).unwrap();
    for frame in 0..20 {
        pool.retire(Fence::submitted(device));
        wait(device);
        assert!(frame > 10 || pool.stats().buffers == 51);
    }
    assert_eq!((pool.stats().buffers, pool.stats().live_bytes), (1, 256));
    assert!(holds(device, &pool, kept, 9));
    pool.free_now(kept).unwrap();
    pool.shrink();
    assert_eq!(pool.stats(), Default::default());
}

fn a_spent_budget_is_an_error_that_changes_nothing(device: &Device) {
    let mut pool = BufferPool::new(device, config().budget(16_384)).unwrap();
    let ranges = [(); 16].map(|()| pool.alloc(1024, Writable).unwrap());
    for &range in &ranges[3..8] {
        pool.free_now(range).unwrap();
    }
    fill(device, &pool, ranges[2], 5);
    let before = pool.stats();
    let refusal = pool.alloc(5000, Writable).unwrap_err();
    assert!(matches!(refusal, Error::OverBudget { budget: 16_384, .. }));
    assert_eq!(pool.stats(), before);
    assert!(holds(device, &pool, ranges[2], 5));
    // Four of the freed ranges have joined.
    pool.alloc(4096, Writable).unwrap();
    assert_eq!(pool.stats().reserved_bytes, 16_384);
}

fn the_pool_starts_small_and_doubles(device: &Device) {
    let mut pool = default_pool(device);
    for access in [ReadOnly, Writable] {
        pool.alloc(4, access).unwrap();
    }
    assert_eq!(pool.stats().reserved_bytes, 2 * MIB);
    for _ in 0..1000 {
        pool.alloc(100_000, Writable).unwrap();
        let stats = pool.stats();
        assert!(stats.reserved_bytes < stats.live_bytes * 9 / 4 + 2 * MIB);
    }
    assert!(pool.stats().buffers <= 10, "{:?}", pool.stats());
}

fn outgrown_buffers_are_given_up(device: &Device) {
    for (sizes, frames_in_flight) in [(33..63, 1), (33..63, 2), (2..31, 1), (20..150, 1)] {
        let mut pool = default_pool(device);
        let mut frames = std::collections::VecDeque::new();
        for size in sizes.map(|mib| mib * MIB) {
            let range = pool.alloc(size, Writable).unwrap();
            assert!(pool.stats().reserved_bytes <= 3 * size, "{size}");
            pool.free(range).unwrap();
            frames.push_back(device.create_command_encoder(&Default::default()));
            pool.retire(Fence::after(device, &frames[frames.len() - 1]));
            if frames.len() > frames_in_flight {
                let oldest = frames.pop_front().unwrap();
                device.queue().submit([oldest.finish()]);
                wait(device);
            }
        }
    }
}

fn a_small_range_pins_no_huge_buffer(device: &Device) {
    for (count, size, kept) in [(1, 200, 256), (200, 1, 256), (1, 200, 40 * MIB)] {
        let mut pool = default_pool(device);
        let spike: Vec<_> = (0..count)
            .map(|_| pool.alloc(size * MIB, Writable))
            .collect();
        (spike
            .into_iter()
            .try_for_each(|range| pool.free_now(range?)))
        .unwrap();
        pool.alloc(kept, Writable).unwrap();
        (0..17).for_each(|_| pool.retire(Fence::submitted(device)));
        assert_eq!(pool.stats().reserved_bytes, kept.max(MIB));
    }
}

fn a_spent_budget_still_serves_from_a_huge_buffer(device: &Device) {
    let mut pool = BufferPool::new(device, config().budget(65_536)).unwrap();
    let whole = pool.alloc(65_536, Writable).unwrap();
    pool.free_now(whole).unwrap();
    for size in [40_960, 16_384, 8192] {
        pool.alloc(size, Writable).unwrap();
    }
    assert_eq!((pool.stats().buffers, pool.stats().live_bytes), (1, 65_536));
}

fn each_pass_reads_what_earlier_ones_wrote(device: &Device) {
    let source = "
        @group(0) @binding(0) var<storage> a: u32;
        @group(0) @binding(1) var<storage> b: u32;
        @group(0) @binding(2) var<storage, read_write> sum: u32;
        @compute @workgroup_size(1) fn main() { sum = a + b; }";
    let mut pool = default_pool(device);
    let mut inputs = [ReadOnly, Writable].map(|access| pool.alloc(4, access).unwrap());
    inputs.iter().for_each(|&one| fill(device, &pool, one, 1));
    submit(device, |encoder| {
        for _ in 0..8 {
            let sum = pool.alloc_apart(4, &inputs).unwrap();
            let entry = |(binding, range)| {
                let resource = pool.binding(range).unwrap();
                BindGroupEntry { binding, resource }
            };
            let entries = [(0, inputs[0]), (1, inputs[1]), (2, sum)].map(entry);
            Kernel::new(device, source, &entries).record(encoder, 1);
            pool.free(inputs[0]).unwrap();
            assert_eq!(pool.alloc_apart(4, &inputs), Err(Error::StaleRange));
            inputs = [inputs[1], sum];
        }
    });
    assert!(holds(device, &pool, inputs[1], 55));
    assert_eq!(pool.stats().buffers, 4);

    let mut apart = Vec::new();
    while let Ok(range) = pool.alloc_apart(4, &apart) {
        apart.push(range);
    }
    assert_eq!(apart.len(), 15);
}

/// Caps the address space, so it needs a process of its own and a driver whose memory is the host's.
#[cfg(target_os = "linux")]
pub fn survive_a_device_that_is_out_of_memory(device: &Device) {
    let config = PoolConfig::new(BufferUsages::STORAGE).buffer_size(256 * MIB);
    let mut pool = BufferPool::new(device, config).unwrap();
    let idle = pool.alloc(256 * MIB, ReadOnly).unwrap();
    pool.free_now(idle).unwrap();

    let pages = std::fs::read_to_string("/proc/self/statm").unwrap();
    let pages: u64 = pages.split(' ').next().unwrap().parse().unwrap();
    // SAFETY: `sysconf` has no precondition.
    let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    let cap = (pages * page_size + 100 * MIB) as libc::rlim_t;
    let limit = libc::rlimit {
        rlim_cur: cap,
        rlim_max: cap,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);

    // Only the idle buffer's memory can serve this.
    let large = pool.alloc(256 * MIB, Writable).unwrap();
    assert_eq!(pool.stats().reserved_bytes, 256 * MIB);
    let small = pool.alloc(1000, Writable).unwrap();
    assert!(pool.buffer(small).unwrap().size() < 256 * MIB);
    let refusal = pool.alloc(256 * MIB, Writable);
    assert!(matches!(refusal, Err(Error::Device(_))), "{refusal:?}");
    fill(device, &pool, small, 6);
    assert!(holds(device, &pool, small, 6) && pool.buffer(large).is_ok());
}
