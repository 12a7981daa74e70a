//! Long random runs against the model.

use crate::driver::{Action, Driver, INVOCATIONS, MAX_BLOCK, WORKGROUP};
use banditalloc::gpu::wgpu::Device;
use banditalloc::gpu::{HeapConfig, HeapStats};
use fastrand::Rng;

crate::tests![
    random_sizes_through_exhaustion_and_recovery,
    random_histories_near_exhaustion,
    steady_churn_reuses_memory,
    a_node_pool_tries_every_batch,
];

/// Each invocation holds at most one block.
struct Crowd {
    driver: Driver,
    held: Vec<u32>,
    rng: Rng,
}

impl Crowd {
    fn new(driver: Driver, invocations: usize) -> Self {
        Self {
            driver,
            held: vec![0; invocations],
            rng: Rng::with_seed(4),
        }
    }

    /// One dispatch: the empty-handed allocate and the others free, each with the odds given.
    fn step(&mut self, alloc_odds: f32, free_odds: f32, mut size: impl FnMut(&mut Rng) -> u32) {
        let rng = &mut self.rng;
        let order = |(index, &handle): (usize, &u32)| {
            let (list, rare) = ((index / WORKGROUP) as u32, rng.u8(..8) == 0);
            match (handle, rng.f32()) {
                (0, roll) if roll < alloc_odds && rare => (Action::AllocZeroed, list, size(rng)),
                (0, roll) if roll < alloc_odds => (Action::Alloc, list, size(rng)),
                (1.., roll) if roll < free_odds && rare => (Action::WipeAndFree, list, handle),
                (1.., roll) if roll < free_odds => (Action::Free, list, handle),
                _ => (Action::Glance, list, handle),
            }
        };
        let orders: Vec<_> = self.held.iter().enumerate().map(order).collect();
        let replies = self.driver.run(&orders);
        for ((held, order), reply) in self.held.iter_mut().zip(orders).zip(replies) {
            match order.0 {
                Action::Alloc | Action::AllocZeroed => *held = reply,
                Action::Inspect | Action::Glance => assert_eq!(reply == 1, *held != 0),
                Action::Free | Action::WipeAndFree => {
                    assert_eq!(reply, 1);
                    *held = 0;
                }
            }
        }
    }

    /// Frees everything, and checks that the heap is whole again.
    fn finish(mut self) -> HeapStats {
        self.step(0.0, 1.0, |_| 0);
        let stats = self.driver.coalesce();
        assert_eq!(stats.live_bytes, 0);
        assert_eq!(stats.double_frees + stats.stale_frees, 0);
        stats
    }
}

fn random_sizes_through_exhaustion_and_recovery(device: &Device) {
    const CAPACITY: u64 = 8 << 20;
    let config = HeapConfig::new("heap", CAPACITY).max_block(1024);
    let mut crowd = Crowd::new(Driver::new(device, &config), INVOCATIONS);
    let mut failures = 0;
    // The largest size, and whether the demand is more than the heap can hold.
    let phases = [
        (64, false),
        (1024, true),
        (100, false),
        (600, true),
        (32, false),
    ];
    for (largest, overloaded) in phases {
        let mut history = Vec::new();
        for round in 0..14 {
            let free_odds = if overloaded { 0.1 } else { 0.6 };
            crowd.step(0.6, free_odds, |rng| rng.u32(1..=largest));
            if round % 5 != 3 {
                history.push(crowd.driver.collect());
            }
        }
        let (midway, last) = (history[history.len() / 2], history[history.len() - 1]);
        if overloaded {
            assert!(last.failures > failures);
            // A tenth was freed in the last round.
            assert!(last.live_bytes > CAPACITY * 85 / 100, "{last:?}");
        } else {
            assert_eq!(last.failures, midway.failures, "no recovery: {last:?}");
        }
        failures = last.failures;
    }
    let stats = crowd.finish();
    assert_eq!(stats.bump_bytes, CAPACITY);
}

/// The driver checks each refusal, each zeroed block and each collect's count of holes.
fn random_histories_near_exhaustion(device: &Device) {
    let heap = |bytes| HeapConfig::new("heap", bytes);
    let pool = HeapConfig::node_pool("heap", 40, 777).lists(100);
    for (driver, largest) in [
        (Driver::new(device, &heap(3_000_001).lists(7)), MAX_BLOCK),
        (
            Driver::new(device, &heap(600_000).clear_budget(9000)),
            20_000,
        ),
        (Driver::new(device, &heap(40_000)), 300),
        (Driver::new(device, &heap(5000).lists(1)), 4096),
        (Driver::pool(device, &pool.clear_budget(1000)), 40),
    ] {
        let mut crowd = Crowd::new(driver, 1500);
        for _ in 0..100 {
            let odds = crowd.rng.f32();
            // Small requests would fill every hole, and leave no refusal that could be wrong.
            let smallest = crowd.rng.u32(..largest.ilog2() - 2);
            crowd.step(odds, (1.0 - odds) / 2.0, |rng| {
                (rng.u32(largest / 2..=largest) >> rng.u32(..=smallest)).max(1)
            });
            if crowd.rng.u8(..5) != 0 {
                crowd.driver.collect();
            }
        }
        assert!(crowd.finish().failures > 1000, "{largest} seldom ran out");
    }
}

fn steady_churn_reuses_memory(device: &Device) {
    let config = HeapConfig::new("heap", 2 << 20).lists(16);
    let mut crowd = Crowd::new(Driver::new(device, &config), 16 * WORKGROUP);
    let mut most_live = 0;
    for _ in 0..150 {
        crowd.step(0.5, 0.5, |rng| rng.u32(1..=128));
        most_live = most_live.max(crowd.driver.collect().live_bytes);
    }
    let stats = crowd.finish();
    assert!(stats.reused * 100 > stats.allocations * 95, "{stats:?}");
    // A round's frees cannot serve it, so one and a half times is the floor.
    assert!(
        stats.high_water_bytes < 2 * most_live,
        "{most_live}: {stats:?}"
    );
}

fn a_node_pool_tries_every_batch(device: &Device) {
    let config = HeapConfig::node_pool("heap", 16, 8192).lists(16);
    let mut crowd = Crowd::new(Driver::pool(device, &config), 16 * WORKGROUP);
    let mut batches = std::collections::BTreeSet::new();
    for _ in 0..100 {
        crowd.step(0.5, 0.5, |_| 16);
        batches.insert(crowd.driver.collect().batch);
    }
    assert!(batches.into_iter().eq([1, 2, 4, 8, 16, 32]));
    let stats = crowd.finish();
    assert!(stats.reused * 100 > stats.allocations * 95, "{stats:?}");
}
