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
];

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
