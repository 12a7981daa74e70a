//! The workloads on mimalloc's plain entry points.

mod mi_malloc;

include!("program.rs");

#[global_allocator]
static GLOBAL: mi_malloc::PlainMiMalloc = mi_malloc::PlainMiMalloc;

fn main() -> std::process::ExitCode {
    contestant::main(None)
}
