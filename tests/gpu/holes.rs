//! A heap of any sizes serves whatever fits. The driver checks every refusal against its model.

use crate::driver::{Action, Driver, INVOCATIONS, MAX_BLOCK, run_once};
use crate::heap::{MIB, small_heap};
use banditalloc::gpu::HeapConfig;
use banditalloc::gpu::wgpu::Device;

crate::tests![
    memory_freed_as_one_size_serves_another,
    holes_between_live_blocks_serve_any_smaller_size,
    freed_pages_serve_small_requests_the_first_time,
    no_size_starves_beside_a_busy_one,
    the_last_hole_is_found_after_thousands_have_gone,
    a_search_corrects_what_every_list_has_drawn,
    a_stalled_overdraft_does_not_hide_the_bump_pointer,
    the_largest_heap_is_filled_with_the_largest_blocks,
];

fn memory_freed_as_one_size_serves_another(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    for bytes in [16, 32_768, 48, MAX_BLOCK, 5120, 32, 100_000, 16] {
        let count = MIB as usize / bytes as usize;
        let handles = driver.alloc(count, bytes);
        assert_eq!(handles.len(), count, "blocks of {bytes}");
        driver.free(&handles);
        driver.collect();
    }
}

fn holes_between_live_blocks_serve_any_smaller_size(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    // Holes within a leaf, across leaves and across pages.
    for (period, sizes) in [(7, [96, 32]), (41, [640, 64]), (6001, [96_000, 16])] {
        let all = driver.alloc(INVOCATIONS, 16);
        let stays = |&handle: &u32| driver.granule(handle).is_multiple_of(period);
        let (kept, freed): (Vec<_>, Vec<_>) = all.into_iter().partition(stays);
        driver.free(&freed);
        driver.collect();
        for bytes in sizes {
            let count = INVOCATIONS / period * ((period - 1) * 16 / bytes as usize);
            let handles = driver.alloc(count, bytes);
            assert_eq!(handles.len(), count, "blocks of {bytes}");
            driver.free(&handles);
            driver.collect();
        }
        driver.free(&kept);
        driver.collect();
    }
}

/// A full heap of 4 KiB blocks, of which one in `period` is then kept.
fn thinned(device: &Device, period: usize) -> Driver {
    let mut driver = Driver::new(device, &HeapConfig::new("heap", 16 * MIB));
    let mut handles = driver.alloc(4096, 4096);
    handles.retain(|&handle| driver.granule(handle) / 256 % period != period - 1);
    driver.free(&handles);
    assert_eq!(driver.collect().bump_bytes, 0);
    driver
}

fn freed_pages_serve_small_requests_the_first_time(device: &Device) {
    let mut driver = thinned(device, 8);
    let sizes: Vec<_> = (0..200).map(|n| 16 << (n % 8)).collect();
    assert!(!driver.spread(Action::Alloc, &sizes).contains(&0));
    assert!(driver.heap.overhead_bytes() * 100 <= 16 * MIB * 15);
}

fn no_size_starves_beside_a_busy_one(device: &Device) {
    let mut driver = thinned(device, 2);
    for _ in 0..10 {
        let sizes = [[4096; 63].as_slice(), &[16]].concat();
        let handles = driver.spread(Action::Alloc, &sizes);
        assert!(!handles.contains(&0));
        driver.free(&handles[..63]);
        driver.collect();
    }
}

/// The tree must keep up with the holes that go, or one search would have to correct it all.
fn the_last_hole_is_found_after_thousands_have_gone(device: &Device) {
    let mut driver = Driver::new(device, &HeapConfig::new("heap", 16 * MIB));
    let mut handles = driver.alloc(32_768, 512);
    handles.retain(|&handle| driver.granule(handle).is_multiple_of(64));
    driver.free(&handles);
    assert_eq!(driver.collect().free_blocks, 16_384);
    assert_eq!(driver.alloc(16_383, 512).len(), 16_383);
    assert_eq!(driver.alloc(1, 512).len(), 1);
    assert_eq!(driver.collect().free_blocks, 0);
}

/// Lists draw on their holes without lowering the tree, which then promises holes that are gone.
fn a_search_corrects_what_every_list_has_drawn(device: &Device) {
    for period in [2, 3, 4] {
        let mut driver = Driver::new(device, &HeapConfig::new("heap", 128 * MIB).lists(1024));
        let mut handles = driver.alloc(1792, 65_536);
        handles.retain(|&handle| (driver.granule(handle) / 4096).is_multiple_of(period));
        driver.free(&handles);
        driver.collect();
        let draws: Vec<_> = (0..1024).map(|list| (Action::Alloc, list, 256)).collect();
        for _ in 0..20 {
            driver.run(&draws);
        }
        assert_ne!(driver.one(Action::Alloc, 62_400), 0);
    }
}

fn a_stalled_overdraft_does_not_hide_the_bump_pointer(device: &Device) {
    let mut driver = Driver::new(device, &small_heap());
    let first = driver.one(Action::Alloc, 4096);
    driver.one(Action::Alloc, 4096);
    driver.free(&[first]);
    driver.collect();
    // The first half of a draw, by an invocation that then stops.
    let stall = "atomicSub(&heap_books.tree[heap_span_index(256u)], 257u);";
    let body = format!("{stall} out[0] = heap_alloc(0u, 16u);");
    let handle = run_once(device, &driver.heap, &body)[0];
    assert_eq!(driver.heap.byte_offset(handle), Some(8192));
}

fn the_largest_heap_is_filled_with_the_largest_blocks(device: &Device) {
    let limit = device.limits().max_storage_buffer_binding_size;
    let mut driver = Driver::new(device, &HeapConfig::new("heap", limit));
    let mut handles = driver.alloc(200, MAX_BLOCK);
    assert_eq!(handles.len() as u64, limit / MIB);
    handles.retain(|&handle| driver.granule(handle) >> 16 & 3 != 3);
    driver.free(&handles);
    driver.collect();
    assert_eq!(driver.alloc(200, MAX_BLOCK - 100_000).len(), handles.len());
}
