//! The workloads on the system allocator.

include!("program.rs");

#[global_allocator]
static GLOBAL: std::alloc::System = std::alloc::System;

fn main() -> std::process::ExitCode {
    contestant::main(None)
}
