//! The workloads on jemalloc.

include!("program.rs");

#[global_allocator]
static GLOBAL: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    contestant::main(None)
}
