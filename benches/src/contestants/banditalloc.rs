//! The workloads on banditalloc.

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

fn main() -> std::process::ExitCode {
    banditalloc_benches::contestant::main(Some(|| banditalloc::stats().cached_bytes as u64))
}
