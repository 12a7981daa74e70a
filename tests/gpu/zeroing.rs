//! Zeroed blocks are zero, and are cleared only when they must be.

use crate::driver::{Action, Driver, MAX_BLOCK};
use crate::heap::{MIB, small_heap};
use banditalloc::gpu::HeapConfig;
use banditalloc::gpu::wgpu::Device;

crate::tests![
    zeroed_blocks_are_cleared_only_when_needed,
    the_collect_clears_within_its_budget,
    every_word_of_a_long_block_is_cleared,
];

fn both_kinds(device: &Device, clear_budget: u64) -> [Driver; 2] {
    let pool = HeapConfig::node_pool("heap", 208, 5000).lists(4);
    [
        Driver::new(device, &small_heap().clear_budget(clear_budget)),
        Driver::pool(device, &pool.clear_budget(clear_budget)),
    ]
}

fn zeroed_blocks_are_cleared_only_when_needed(device: &Device) {
    for mut driver in both_kinds(device, 0) {
        let mut cycle = |free| {
            let handles = driver.spread(Action::AllocZeroed, &[200; 100]);
            driver.spread(free, &handles);
            driver.collect().clears
        };
        assert_eq!(cycle(Action::Free), 0, "fresh memory");
        assert_eq!(cycle(Action::WipeAndFree), 100, "dirty blocks");
        assert_eq!(cycle(Action::Free), 100, "blocks freed as zero");
        assert_eq!(cycle(Action::Free), 200, "dirty again");
    }
}

fn the_collect_clears_within_its_budget(device: &Device) {
    // Both whole nodes and whole leaves.
    const BUDGET: u64 = 208 * 512;
    for mut driver in both_kinds(device, BUDGET) {
        let all = driver.alloc(5000, 208);
        let stays = |&handle: &u32| (driver.granule(handle) / 13).is_multiple_of(10);
        let (kept, freed): (Vec<_>, Vec<_>) = all.into_iter().partition(stays);
        driver.free(&freed);
        let mut cleared = 0;
        for round in 0..12 {
            let step = driver.collect().cleared_bytes - cleared;
            assert!(step <= BUDGET && (round > 3 || step > BUDGET / 2), "{step}");
            cleared += step;
        }
        assert_eq!(cleared, 4500 * 208);
        // A round's frees are within the budget now, so no allocation ever clears.
        let mut handles = driver.spread(Action::AllocZeroed, &[208; 4500]);
        for _ in 0..10 {
            driver.free(&handles[..50]);
            driver.collect();
            handles.splice(..50, []);
            handles.extend(driver.spread(Action::AllocZeroed, &[208; 50]));
        }
        assert_eq!(driver.collect().clears, 0);
        assert!(!driver.spread(Action::Inspect, &kept).contains(&0));
    }
}

fn every_word_of_a_long_block_is_cleared(device: &Device) {
    const WORDS: usize = MAX_BLOCK as usize / 4 - 4;
    for (budget, clears) in [(0, 1), (MIB, 0)] {
        let mut driver = Driver::new(device, &small_heap().clear_budget(budget));
        let neighbour = driver.one(Action::Alloc, 16);
        let dirty = driver.one(Action::Alloc, 4 * WORDS as u32);
        driver.heap.write(dirty, 0, &vec![7u32; WORDS]).unwrap();
        driver.heap.free(dirty).unwrap();
        driver.died(dirty);
        driver.collect();
        let body = format!("out[0] = heap_alloc_zeroed(0u, {WORDS}u * 4u);");
        let clean = crate::driver::run_once(device, &driver.heap, &body)[0];
        let words = driver.heap.read::<u32>(clean, 0, WORDS).unwrap();
        assert!(words.iter().all(|&word| word == 0));
        assert_eq!(driver.one(Action::Inspect, neighbour), 1);
        crate::support::submit(device, |encoder| driver.heap.collect(encoder));
        assert_eq!(driver.heap.stats().unwrap().clears, clears);
    }
}
