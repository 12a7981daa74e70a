//! The workloads on snmalloc.

include!("program.rs");

#[global_allocator]
static GLOBAL: snmalloc_rs::SnMalloc = snmalloc_rs::SnMalloc;

fn main() -> std::process::ExitCode {
    contestant::main(None)
}
