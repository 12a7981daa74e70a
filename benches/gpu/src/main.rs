//! Races the GPU heap and the buffer pool against their baselines.

mod churn;
mod heap;
mod pool;
#[path = "../../../tests/gpu/support.rs"]
mod support;

use clap::Parser;
use std::time::Instant;

/// Races the GPU heap and the buffer pool against their baselines.
#[derive(Parser)]
enum Command {
    /// Reuse and the high-water mark under steady churn.
    Reuse {
        /// How many rounds to run after the first 250.
        #[arg(long, default_value_t = 1000)]
        rounds: u32,
    },
    /// Alloc plus free in a shader, beside global free lists and a bump pointer.
    Heap,
    /// A collect of a fragmented heap, with and without a refusal before it.
    Collect,
    /// The buffer pool, beside offset-allocator and create_buffer.
    Pool,
}

/// The median seconds of each contender, which take turns in a shuffled order after a warm-up.
fn race(heats: usize, contenders: &mut [&mut dyn FnMut()]) -> Vec<f64> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut order: Vec<_> = (0..contenders.len()).collect();
    let mut times = vec![Vec::new(); contenders.len()];
    for _ in 0..=heats {
        rng.shuffle(&mut order);
        for &index in &order {
            let start = Instant::now();
            contenders[index]();
            times[index].push(start.elapsed().as_secs_f64());
        }
    }
    let median = |mut times: Vec<f64>| {
        times[1..].sort_by(f64::total_cmp);
        times[1 + heats / 2]
    };
    times.into_iter().map(median).collect()
}

fn main() {
    let command = Command::parse();
    let (device, _queue) = banditalloc::gpu::request_device().unwrap_or_else(|error| {
        eprintln!("{error}");
        std::process::exit(1)
    });
    let adapter = device.adapter_info();
    println!("{} ({:?})", adapter.name, adapter.device_type);
    match command {
        Command::Reuse { rounds } => heap::reuse(&device, rounds),
        Command::Heap => heap::speed(&device),
        Command::Collect => heap::collect(&device),
        Command::Pool => pool::run(&device),
    }
}
