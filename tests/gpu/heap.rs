//! The heap's promises, one at a time.

use crate::driver::{Action, Driver, INVOCATIONS, MAX_BLOCK, run_once};
use crate::events::recording_ring;
use crate::support::{Kernel, bind, storage, submit, words};
use banditalloc::gpu::wgpu::{self, Device};
use banditalloc::gpu::{
    Blueprint, Error, EventConfig, EventRing, Heap, HeapConfig, Pressure, read_buffer,
};

crate::tests![
    the_last_block_freed_is_the_first_reused,
    frees_that_all_land_in_one_workgroup_serve_the_others,
    a_pool_gives_out_every_node_wherever_it_was_freed,
    no_ticket_wraps_and_any_steal_cursor_ends,
    exhaustion_raises_pressure,
    pressure_arrives_through_a_full_ring,
    bad_handles_and_sizes_are_counted_and_harmless,
    shaders_see_pressure_and_generations,
    old_generations_are_freed_on_request,
    ages_outlast_a_short_generation,
    two_million_nodes_beside_a_second_heap,
    bad_configurations_are_errors,
];

pub const MIB: u64 = 1 << 20;

pub fn small_heap<'a>() -> HeapConfig<'a> {
    HeapConfig::new("heap", MIB)
}

fn the_last_block_freed_is_the_first_reused(device: &Device) {
    let mut driver = Driver::pool(device, &HeapConfig::node_pool("heap", 16, 65_536));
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
    let mut driver = Driver::pool(device, &HeapConfig::node_pool("heap", 48, 1 << 18));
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
    let mut driver = Driver::pool(device, &HeapConfig::node_pool("heap", 16, 65_536));
    for list in [0, 200, 31] {
        let handles = driver.run(&vec![(Action::Alloc, list, 16); INVOCATIONS]);
        assert!(!handles.contains(&0));
        assert_eq!(driver.one(Action::Alloc, 16), 0);
        driver.free(&handles);
        driver.collect();
    }
    assert!(driver.collect().steals > 0);
}

/// Looks inside the books: no test has time for 2^32 calls.
fn no_ticket_wraps_and_any_steal_cursor_ends(device: &Device) {
    let heap = Heap::new(device, &HeapConfig::node_pool("heap", 16, 1)).unwrap();
    let body = "
        atomicStore(&heap_books.lists[0].taken, 0xffffffffu);
        heap_alloc(0u, 1u);
        out[0] = u32(atomicLoad(&heap_books.lists[0].taken) > 0xffffu);
        atomicStore(&heap_books.victim, HEAP_LISTS + 1u);
        out[1] = heap_alloc(0u, 1u);
        out[2] = atomicLoad(&heap_books.victim) - HEAP_LISTS;";
    assert_eq!(run_once(device, &heap, body)[..3], [1, 0, 1]);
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

fn pressure_arrives_through_a_full_ring(device: &Device) {
    let (ring, events) = recording_ring(device, EventConfig::default());
    let flood = "@compute @workgroup_size(100) fn main() { event_log(63u, vec4(0u)); }";
    let flood = Kernel::new(device, &(ring.wgsl(0, 0) + flood), &[ring.bind_entry(0)]);
    let config = HeapConfig::node_pool("heap", 16, 1).events(&ring);
    let mut drivers = [(); 2].map(|()| Driver::pool(device, &config));
    ring.paused(|| {
        submit(device, |encoder| flood.record(encoder, 3));
        for (driver, count) in [(0, 4), (1, 8), (0, 2)] {
            drivers[driver].alloc(count, 16);
            drivers[driver].collect();
        }
    });
    ring.flush().unwrap();
    let raised = events.try_iter().skip(256);
    let raised = raised.map(|event| Pressure::from_event(&event).unwrap());
    let raised: Vec<_> = raised.map(|event| (event.heap, event.failures)).collect();
    assert_eq!(
        raised,
        [(drivers[0].heap.id(), 5), (drivers[1].heap.id(), 7)]
    );
    assert_eq!((ring.stats().delivered, ring.stats().dropped), (258, 44));
}

fn bad_handles_and_sizes_are_counted_and_harmless(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    let old = driver.one(Action::Alloc, 100);
    let outcomes = driver.spread(Action::Free, &[old; 5000]);
    let wins: u32 = outcomes.iter().sum();
    assert_eq!((wins, driver.collect().double_frees), (1, 4999));

    let new = driver.one(Action::Alloc, 100);
    assert_eq!(driver.granule(new), driver.granule(old));
    let bad = [old, 0, new + 1, u32::MAX, 1 << 31];
    assert_eq!(driver.spread(Action::Inspect, &bad), [0; 5]);
    assert_eq!(driver.spread(Action::Free, &bad), [0; 5]);
    assert_eq!(driver.one(Action::Inspect, new), 1);
    let sizes = [0, MAX_BLOCK + 1, u32::MAX];
    assert_eq!(driver.spread(Action::Alloc, &sizes), [0; 3]);
    let stats = driver.collect();
    assert_eq!((stats.stale_frees, stats.bad_sizes), (4, 3));
    assert_eq!(stats.failures, 0);
    assert_eq!([0, u32::MAX].map(|h| driver.heap.byte_offset(h)), [None; 2]);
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

/// Sets the generation in the books: no test has time for 2^23 collects.
fn ages_outlast_a_short_generation(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    let old = driver.spread(Action::Alloc, &[48, 4000, 16]);
    driver.collect();
    run_once(
        device,
        &driver.heap,
        "heap_books.header.generation = 1u << 23u;",
    );
    let young = driver.spread(Action::Alloc, &[48, 4000, 16]);
    driver.collect();
    submit(device, |encoder| {
        // The host has counted two collects, so this spares the last two generations.
        driver.heap.free_older_than(encoder, 0).unwrap();
    });
    assert_eq!(driver.spread(Action::Inspect, &old), [1; 3]);
    run_once(
        device,
        &driver.heap,
        "heap_books.header.expire_before = 1u << 23u;",
    );
    let expire = Blueprint::new(&small_heap(), 128 * MIB)
        .unwrap()
        .collect_wgsl();
    let expire = expire.replace("fn expire(", "fn main(");
    let expire = Kernel::new(device, &expire, &driver.heap.bind_entries(0));
    submit(device, |encoder| expire.record(encoder, 1));
    // A short state has wrapped, which may delay a free but never hastens one.
    assert_eq!(driver.spread(Action::Inspect, &old), [0, 0, 1]);
    assert_eq!(driver.spread(Action::Inspect, &young), [1; 3]);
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
        (small_heap().max_block((64 << 20) + 1), "largest block"),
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
