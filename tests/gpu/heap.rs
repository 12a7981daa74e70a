//! The heap's promises, one at a time.

use crate::driver::{Action, Driver, INVOCATIONS, WORKGROUP};
use crate::events::recording_ring;
use crate::support::{Kernel, bind, storage, submit, words};
use banditalloc::gpu::wgpu::{self, Device};
use banditalloc::gpu::{Error, EventConfig, EventRing, Heap, HeapConfig, Pressure, read_buffer};

crate::tests![
    the_last_block_freed_is_the_first_reused,
    frees_that_all_land_in_one_workgroup_serve_the_others,
    a_pool_gives_out_every_node_wherever_it_was_freed,
    memory_freed_as_one_size_serves_another,
    holes_between_live_blocks_are_cut_to_demand,
    the_longest_holes_are_cut_into_the_smallest_blocks,
    blocks_that_no_list_can_hold_are_found_again,
    the_size_in_demand_gets_the_spare_slots,
    classes_are_the_cpus_and_no_ticket_wraps,
    exhaustion_raises_pressure,
    bad_handles_and_sizes_are_counted_and_harmless,
    zeroed_blocks_are_cleared_only_when_needed,
    shaders_see_pressure_and_generations,
    old_generations_are_freed_on_request,
    two_million_nodes_beside_a_second_heap,
    bad_configurations_are_errors,
];

const MIB: u64 = 1 << 20;

fn small_heap<'a>() -> HeapConfig<'a> {
    HeapConfig::new("heap", MIB)
}

fn the_last_block_freed_is_the_first_reused(device: &Device) {
    let mut driver = Driver::new(device, &HeapConfig::node_pool("heap", 16, 65_536));
    let mut held = driver.alloc(12, 16);
    let (mut stack, mut rng) = (Vec::new(), fastrand::Rng::with_seed(1));
    // Any batch size leaves a list two blocks, and keeps what a busy list is using.
    for _ in 0..60 {
        for _ in 0..stack.len().min(rng.usize(1..3)) {
            held.push(driver.one(Action::Alloc, 16));
            assert_eq!(Some(driver.granule(held[held.len() - 1])), stack.pop());
        }
        for _ in 0..rng.usize(..=2 - stack.len()) {
            let handle = held.swap_remove(rng.usize(..held.len()));
            driver.free(&[handle]);
            stack.push(driver.granule(handle));
        }
        driver.collect();
    }
    assert!(driver.collect().reused > 30);
}

fn frees_that_all_land_in_one_workgroup_serve_the_others(device: &Device) {
    let mut driver = Driver::new(device, &HeapConfig::new("heap", 64 * MIB).max_block(64));
    let mut stats = driver.collect();
    for _ in 0..4 {
        let handles = driver.alloc(INVOCATIONS, 48);
        assert_eq!(handles.len(), INVOCATIONS);
        let orders: Vec<_> = handles.iter().map(|&h| (Action::Free, 5, h)).collect();
        assert!(!driver.run(&orders).contains(&0));
        stats = driver.collect();
    }
    assert!(stats.overflows > 3 * INVOCATIONS as u64);
    assert!(stats.transfers > 256, "no refills: {stats:?}");
    assert!(stats.high_water_bytes < 48 * INVOCATIONS as u64 * 9 / 8);
}

fn a_pool_gives_out_every_node_wherever_it_was_freed(device: &Device) {
    let mut driver = Driver::new(device, &HeapConfig::node_pool("heap", 16, 65_536));
    for list in [0, 200, 31] {
        let handles = driver.run(&vec![(Action::Alloc, list, 16); INVOCATIONS]);
        assert!(!handles.contains(&0));
        assert_eq!(driver.one(Action::Alloc, 16), 0);
        driver.free(&handles);
        driver.collect();
    }
    assert!(driver.collect().steals > 0);
}

fn memory_freed_as_one_size_serves_another(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    for bytes in [16, 32_768, 48, 5120, 16] {
        let count = MIB as usize / bytes as usize;
        let handles = driver.alloc(count, bytes);
        assert_eq!(handles.len(), count, "blocks of {bytes}");
        driver.free(&handles);
        driver.collect();
    }
}

fn holes_between_live_blocks_are_cut_to_demand(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    let mut handles = driver.alloc(INVOCATIONS, 16);
    // Every 41st granule stays, which leaves holes of 640 bytes, some across the pages' edges.
    handles.retain(|&handle| !driver.granule(handle).is_multiple_of(41));
    driver.free(&handles);
    driver.collect();
    for bytes in [640, 64, 320] {
        let count = INVOCATIONS / 41 * (640 / bytes as usize);
        let mut handles = driver.alloc(count, bytes);
        driver.collect();
        handles.extend(driver.alloc(count - handles.len(), bytes));
        assert_eq!(handles.len(), count, "blocks of {bytes}");
        driver.free(&handles);
        driver.collect();
    }
}

/// The most loop turns that a sweep can take, which must stay within a driver's budget.
fn the_longest_holes_are_cut_into_the_smallest_blocks(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    let mut handles = driver.alloc(INVOCATIONS, 16);
    handles.retain(|&handle| !driver.granule(handle).is_multiple_of(6000));
    driver.free(&handles);
    assert_eq!(driver.collect().sweeps, 1);
    assert_eq!(driver.alloc(INVOCATIONS, 16).len(), handles.len());
    driver.collect();
}

fn blocks_that_no_list_can_hold_are_found_again(device: &Device) {
    let mut driver = Driver::new(device, &HeapConfig::new("heap", 16 * MIB).max_block(64));
    // Twice as many as the shared list holds, and too few to make memory short.
    for _ in 0..3 {
        for handles in [(); 2].map(|()| driver.alloc(INVOCATIONS, 16)) {
            let orders: Vec<_> = handles.iter().map(|&h| (Action::Free, 0, h)).collect();
            assert!(!driver.run(&orders).contains(&0));
        }
        assert_eq!(driver.collect().high_water_bytes, 2 * MIB);
    }
}

fn the_size_in_demand_gets_the_spare_slots(device: &Device) {
    let mut driver = Driver::new(device, &HeapConfig::new("heap", 2 * MIB));
    let mut fill = [(); 2].map(|()| driver.alloc(INVOCATIONS, 16));
    for handles in &mut fill {
        handles.retain(|&handle| !driver.granule(handle).is_multiple_of(1025));
        driver.free(handles);
    }
    driver.collect();
    // No page is empty, and an equal part of the slots would hold a tenth of these blocks.
    for (bytes, count) in [(16, 60_000), (32, 30_000)] {
        driver
            .alloc(1, bytes)
            .iter()
            .for_each(|&h| driver.free(&[h]));
        assert_eq!(driver.coalesce().bump_bytes, 0);
        for handles in [(); 2].map(|()| driver.alloc(count, bytes)) {
            assert_eq!(handles.len(), count, "blocks of {bytes}");
            driver.free(&handles);
        }
        driver.collect();
    }
}

/// Looks inside the books: no test has time for 2^32 calls.
fn classes_are_the_cpus_and_no_ticket_wraps(device: &Device) {
    let heap = Heap::new(device, &small_heap()).unwrap();
    let source = heap.wgsl(0, 0)
        + "@group(0) @binding(2) var<storage, read_write> right: array<u32, 2049>;
        @compute @workgroup_size(64)
        fn main(@builtin(global_invocation_id) id: vec3<u32>) {
            let size = heap_class_for(id.x + 1u);
            let least = size.x == 0u || heap_books.classes[size.x - 1u].units <= id.x;
            right[id.x] = u32(least && id.x < size.y && heap_books.classes[size.x].units == size.y);
            if id.x == 0u {
                atomicStore(&heap_books.lists[0].taken, 0xffffffffu);
                heap_alloc(0u, 1u);
                right[2048] = u32(atomicLoad(&heap_books.lists[0].taken) > 0xffffu);
            }
        }";
    let (right, [a, b]) = (storage(device, 4 * 2049), heap.bind_entries(0));
    let kernel = Kernel::new(device, &source, &[a, b, bind(2, &right)]);
    submit(device, |encoder| kernel.record(encoder, 2048 / 64));
    assert_eq!(words(device, &right), [1; 2049]);
}

fn exhaustion_raises_pressure(device: &Device) {
    let (ring, events) = recording_ring(device, EventConfig::default());
    let mut driver = Driver::new(device, &small_heap().events(&ring));
    let handles = driver.alloc(1100, 1024);
    assert_eq!((handles.len(), driver.collect().failures), (1024, 76));
    driver.free(&handles);
    driver.collect();
    assert_eq!(driver.alloc(1024, 1024).len(), 1024);
    driver.collect();

    ring.flush().unwrap();
    let raised: Vec<_> = events.try_iter().collect();
    assert_eq!(raised.len(), 1);
    let pressure = Pressure::from_event(&raised[0]).unwrap();
    assert_eq!((pressure.heap, pressure.failures), (driver.heap.id(), 76));
    assert_eq!((pressure.live_bytes, pressure.capacity_bytes), (MIB, MIB));
}

fn bad_handles_and_sizes_are_counted_and_harmless(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    let old = driver.one(Action::Alloc, 100);
    let outcomes = driver.spread(Action::Free, &[old; 5000]);
    let wins: u32 = outcomes.iter().sum();
    assert_eq!((wins, driver.collect().double_frees), (1, 4999));

    // Any workgroup may have won, and the block is on its list.
    let list = outcomes.iter().position(|&won| won == 1).unwrap() / WORKGROUP;
    let new = driver.run(&[(Action::Alloc, list as u32, 100)])[0];
    assert_eq!(driver.granule(new), driver.granule(old));
    let bad = [old, 0, new + 1, u32::MAX, 1 << 31];
    assert_eq!(driver.spread(Action::Inspect, &bad), [0; 5]);
    assert_eq!(driver.spread(Action::Free, &bad), [0; 5]);
    assert_eq!(driver.one(Action::Inspect, new), 1);
    assert_eq!(driver.spread(Action::Alloc, &[0, 32_769, u32::MAX]), [0; 3]);
    let stats = driver.collect();
    assert_eq!((stats.stale_frees, stats.bad_sizes), (4, 3));
    assert_eq!(stats.failures, 0);
    assert_eq!([0, u32::MAX].map(|h| driver.heap.byte_offset(h)), [None; 2]);
}

fn zeroed_blocks_are_cleared_only_when_needed(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    let mut cycle = |free, coalesce| {
        let handles = driver.spread(Action::AllocZeroed, &[200; 100]);
        driver.spread(free, &handles);
        let stats = if coalesce {
            driver.coalesce()
        } else {
            driver.collect()
        };
        stats.clears
    };
    assert_eq!(cycle(Action::Free, false), 0, "fresh memory");
    assert_eq!(cycle(Action::WipeAndFree, false), 100, "dirty blocks");
    assert_eq!(cycle(Action::Free, true), 100, "blocks freed as zero");
    assert_eq!(cycle(Action::Free, false), 200, "coalesced memory");
}

fn shaders_see_pressure_and_generations(device: &Device) {
    let heap = Heap::new(device, &HeapConfig::node_pool("heap", 16, 1)).unwrap();
    let (ring, events) = recording_ring(device, EventConfig::default());
    let source = heap.wgsl(0, 0)
        + &ring.wgsl(0, 2)
        + "@compute @workgroup_size(1) fn main() {
            if heap_generation() < 2u {
                heap_alloc(0u, 16u);
            }
            event_log(heap_generation(), vec4(u32(heap_under_pressure())));
        }";
    let ([a, b], [c, d]) = (heap.bind_entries(0), Heap::layout_entries(0));
    let entries = [a, b, ring.bind_entry(2)];
    // wgpu panics here if the explicit layout does not suit the entries.
    let _ = device.create_bind_group(&wgpu::BindGroupDescriptor {
        label: None,
        entries: &entries,
        layout: &device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor {
            label: None,
            entries: &[c, d, EventRing::layout_entry(2)],
        }),
    });
    let kernel = Kernel::new(device, &source, &entries);
    submit(device, |encoder| {
        for _ in 0..4 {
            kernel.record(encoder, 1);
            heap.collect(encoder);
        }
    });
    ring.flush().unwrap();
    let seen: Vec<_> = events.try_iter().map(|e| (e.kind, e.payload[0])).collect();
    assert_eq!(seen, [(0, 0), (1, 0), (2, 1), (3, 0)]);
}

fn old_generations_are_freed_on_request(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    let mut frames = Vec::new();
    for bytes in [16, 700, 48, 16] {
        frames.push((driver.heap.generation(), driver.alloc(500, bytes)));
        driver.collect();
    }
    driver.free(&frames[0].1.split_off(400));
    // A collect that overtakes the pass must not age anything.
    let mut overtaken = device.create_command_encoder(&Default::default());
    driver.heap.free_older_than(&mut overtaken, 0).unwrap();
    driver.collect();
    device.queue().submit([overtaken.finish()]);
    // Nor must one that is never submitted.
    let mut dropped = device.create_command_encoder(&Default::default());
    driver.heap.collect(&mut dropped);
    drop(dropped);
    submit(device, |encoder| {
        let heap = &driver.heap;
        assert!(heap.free_older_than(encoder, 7).is_err());
        heap.free_older_than(encoder, frames[3].0).unwrap();
    });
    for (generation, handles) in frames {
        let live = driver.spread(Action::Inspect, &handles);
        assert_eq!(live, vec![u32::from(generation >= 2); handles.len()]);
        if generation < 2 {
            handles.into_iter().for_each(|handle| driver.died(handle));
        }
    }
    assert_eq!(driver.collect().live_blocks(), 1000);
}

fn two_million_nodes_beside_a_second_heap(device: &Device) {
    const NODES: u32 = 1 << 21;
    let nodes = Heap::new(device, &HeapConfig::node_pool("nodes", 64, NODES)).unwrap();
    let notes = Heap::new(device, &HeapConfig::new("notes", MIB)).unwrap();
    let shared = storage(device, 4);
    let source = nodes.wgsl(0, 0)
        + &notes.wgsl(0, 2)
        + "@group(0) @binding(4) var<storage, read_write> rivals: atomic<u32>;
        @compute @workgroup_size(256)
        fn main(@builtin(workgroup_id) group: vec3<u32>) {
            let node = nodes_alloc(group.x, 64u);
            if node == NODES_NULL {
                notes_alloc(group.x, 32u);
            } else if atomicAdd(&nodes_data[nodes_word(node) + 15u], 1u) != 0u {
                atomicAdd(&rivals, 1u);
            }
        }";
    let mut entries = [nodes.bind_entries(0), notes.bind_entries(2)].concat();
    entries.push(bind(4, &shared));
    let kernel = Kernel::new(device, &source, &entries);
    submit(device, |encoder| {
        kernel.record(encoder, NODES / 256 + 1);
        nodes.collect(encoder);
        notes.collect(encoder);
        nodes.free_older_than(encoder, 1).unwrap();
        nodes.collect(encoder);
    });
    assert_eq!(words(device, &shared), [0]);
    let stats = nodes.stats().unwrap();
    assert_eq!((stats.allocations, stats.failures), (NODES.into(), 256));
    assert_eq!((stats.live_bytes, stats.free_bytes), (0, 128 * MIB));
    assert_eq!(notes.stats().unwrap().live_bytes, 256 * 32);
}

fn bad_configurations_are_errors(device: &Device) {
    let heavy = HeapConfig::new("a", 128 * MIB).lists(1024).list_depth(4096);
    for (config, cause) in [
        (HeapConfig::new("a", 0), "heap's size"),
        (HeapConfig::new("a", 128 * MIB + 1), "heap's size"),
        (HeapConfig::new("a", u64::MAX), "heap's size"),
        (HeapConfig::node_pool("a", 0, 1), "node's size"),
        (HeapConfig::node_pool("a", u32::MAX, 1), "node's size"),
        (HeapConfig::node_pool("a", 16, 0), "number of nodes"),
        (HeapConfig::node_pool("a", 80, 2_000_000), "number of nodes"),
        (small_heap().max_block(0), "largest block"),
        (small_heap().max_block(32_769), "largest block"),
        (heavy.clone().lists(0), "number of lists"),
        (heavy.list_depth(u32::MAX), "list depth"),
        (HeapConfig::new("", MIB), "name"),
        (HeapConfig::new("my heap", MIB), "name"),
        (HeapConfig::new("event", MIB), "name"),
    ] {
        let message = Heap::new(device, &config).unwrap_err().to_string();
        assert!(message.contains(cause), "{config:?}: {message}");
    }
    let buffer = storage(device, 64);
    let read = |start, end| read_buffer::<u16>(device, &buffer, start..end);
    assert!(matches!(read(0, 68), Err(Error::OutOfRange { .. })));
    assert!(matches!(read(8, 4), Err(Error::OutOfRange { .. })));
    assert!(matches!(read(0, 3), Err(Error::Invalid(_))));
    assert!(matches!(read(2, 6), Err(Error::Device(_))));
}
