//! The workloads on banditalloc.

include!("program.rs");

mod controls;

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

fn main() -> std::process::ExitCode {
    let probe = || {
        let stats = banditalloc::stats();
        contestant::Reading {
            cached_bytes: stats
                .classes()
                .iter()
                .map(|class| class.cached_bytes as u64)
                .sum(),
            events: stats.events,
            dropped_events: stats.dropped_events,
        }
    };
    contestant::main_with(Some(probe), Some(controls::CONTROLS), |_| {})
}
