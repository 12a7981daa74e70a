//! The in-shader heap's benchmarks.

use crate::churn::{Baseline, Churn, INVOCATIONS, Workload};
use crate::race;
use crate::support::{submit, wait};
use banditalloc::gpu::wgpu::Device;
use banditalloc::gpu::{Heap, HeapConfig};
use std::time::Instant;

const WORKLOADS: [(&str, Workload); 3] = [
    ("64 B nodes", (64, 64, 1)),
    ("1 to 256 B", (1, 256, 1)),
    ("random lifetimes", (1, 256, 4)),
];
const BASELINES: [(&str, Baseline); 3] = [
    ("global linked list", Baseline::Linked),
    ("global array list", Baseline::Array),
    ("bump only", Baseline::Bump),
];
const WARM_UP_ROUNDS: u32 = 50;
const HEAT_ROUNDS: u32 = 8;

pub fn reuse(device: &Device, rounds: u32) {
    for (name, workload) in WORKLOADS {
        let mut churn = Churn::ours(device, workload);
        println!("\n{name}\nround  reused %  high water KiB  live KiB  batch");
        for step in [50, 200].into_iter().chain([rounds.div_ceil(4); 4]) {
            // One at a time, as in a frame loop, so that the learner hears of each.
            (0..step).for_each(|_| churn.run(1));
            let stats = churn.stats();
            println!(
                "{:5} {:9.2} {:15} {:9} {:6}",
                stats.collects,
                100.0 * stats.reused as f64 / stats.allocations as f64,
                stats.high_water_bytes / 1024,
                stats.live_bytes / 1024,
                stats.batch,
            );
        }
        assert_eq!(churn.faults(), 0);
    }
}

pub fn speed(device: &Device) {
    for (workload, shape @ (.., lifetime)) in WORKLOADS {
        let pairs = f64::from(HEAT_ROUNDS * INVOCATIONS / lifetime);
        let contended_per_operation = |churn: &mut Churn| {
            let before = churn.contended();
            churn.run(HEAT_ROUNDS);
            (churn.contended() - before) as f64 / (2.0 * pairs)
        };
        // The bump pointer is rewound each round, so its blocks cannot live longer.
        let baselines = &BASELINES[..if lifetime == 1 { 3 } else { 2 }];
        let baseline = |&(_, kind): &(_, _)| Churn::baseline(device, shape, kind, false);
        let mut ours = Churn::ours(device, shape);
        let mut theirs: Vec<_> = baselines.iter().map(baseline).collect();
        let mut heats = Vec::new();
        for churn in std::iter::once(&mut ours).chain(&mut theirs) {
            (0..WARM_UP_ROUNDS).for_each(|_| churn.run(1));
            heats.push(move || churn.run(HEAT_ROUNDS));
        }
        let mut heats: Vec<_> = heats.iter_mut().map(|heat| heat as _).collect();
        let times = race(11, &mut heats);

        println!("\n{workload:20} ns a pair  heap's speed  contended atomics an operation  faults");
        let print = |name: &str, time: f64, contended: f64, faults: u32| {
            let (nanos, ratio) = (time * 1e9 / pairs, time / times[0]);
            println!("{name:20} {nanos:9.1} {ratio:12.2}x {contended:31.4} {faults:7}");
        };
        let contended = contended_per_operation(&mut ours);
        print("heap", times[0], contended, ours.faults());
        for (index, &(name, kind)) in baselines.iter().enumerate() {
            let mut counted = Churn::baseline(device, shape, kind, true);
            counted.run(3 * lifetime);
            let contended = contended_per_operation(&mut counted);
            print(name, times[index + 1], contended, theirs[index].faults());
        }

        let mut idle = || {
            submit(device, |pass| (0..20).for_each(|_| ours.collect(pass)));
            wait(device);
        };
        let micros = race(5, &mut [&mut idle])[0] * 1e6 / 20.0;
        println!("a collect with nothing to do: {micros:.0} µs");
    }
}

pub fn collect(device: &Device) {
    println!("heap MiB  bookkeeping %  µs when idle  µs after a refusal");
    for mib in [16, 128] {
        let heap = Heap::new(device, &HeapConfig::new("heap", mib << 20)).unwrap();
        let blocks = heap.alloc_many(&vec![4096; mib as usize * 256]).unwrap();
        let is_odd = |&block: &u32| heap.byte_offset(block).unwrap() / 4096 % 2 == 1;
        let odd: Vec<_> = blocks.into_iter().flatten().filter(is_odd).collect();
        submit(device, |pass| heap.record_free(pass, &odd).unwrap());
        let mut micros = [Vec::new(), Vec::new()];
        for heat in 0..42 {
            if heat % 2 == 1 {
                heap.alloc(8192).unwrap_err();
            }
            let start = Instant::now();
            submit(device, |pass| heap.collect(pass));
            wait(device);
            micros[heat % 2].push(start.elapsed().as_micros());
        }
        let [idle, refused] = micros.map(|mut times| *times.select_nth_unstable(10).1);
        let share = 100.0 * heap.overhead_bytes() as f64 / heap.capacity_bytes() as f64;
        println!("{mib:8} {share:14.2} {idle:13} {refused:19}");
    }
}
