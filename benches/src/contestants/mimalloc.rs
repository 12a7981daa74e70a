//! The workloads on the `mimalloc` crate.

include!("program.rs");

#[global_allocator]
static GLOBAL: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    contestant::main(None)
}
