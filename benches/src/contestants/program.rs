// The rest of a contestant. The workloads are compiled into the crate that names the allocator, as
// a program's own code is; the libraries that they call stay crates of their own.

#[allow(dead_code, reason = "each contestant uses one entry point")]
#[path = "../contestant.rs"]
mod contestant;
#[path = "../process.rs"]
mod process;
#[allow(dead_code, unused_imports, reason = "some of it is for the runner")]
#[path = "../workloads/mod.rs"]
mod workloads;
