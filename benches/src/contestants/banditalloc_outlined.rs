//! The workloads in a library crate, where banditalloc cannot be inlined into them without LTO.

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

fn main() -> std::process::ExitCode {
    banditalloc_benches::contestant::main(None)
}
