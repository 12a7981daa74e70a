//! The workloads on the `mimalloc` crate.

#[global_allocator]
static GLOBAL: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    banditalloc_benches::contestant::main(None)
}
