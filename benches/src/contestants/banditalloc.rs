//! The workloads on banditalloc.

include!("program.rs");

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

fn main() -> std::process::ExitCode {
    contestant::main(Some(|| {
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
    }))
}
