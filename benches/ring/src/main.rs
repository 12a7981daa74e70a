//! Races the ring arena and the task runtime against bumpalo, mimalloc and rayon.

mod buffers;
#[path = "../../../tests/tasks_memory/counting.rs"]
mod counting;
mod memory;
mod race;
mod tasks;

use std::process::ExitCode;

/// Rayon boxes each task, so it gets a fast allocator.
#[global_allocator]
static ALLOCATOR: counting::Counting<mimalloc::MiMalloc> = counting::Counting(mimalloc::MiMalloc);

const PARTS: [(&str, fn()); 4] = [
    ("alloc", buffers::alloc),
    ("fifo", buffers::fifo),
    ("tasks", tasks::run),
    ("memory", memory::run),
];

fn main() -> ExitCode {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let names = PARTS.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|part| !names.contains(&part.as_str())) {
        eprintln!("no part `{unknown}`; name any of {names:?}, or none for all");
        return ExitCode::FAILURE;
    }
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|part| part == name) {
            run();
        }
    }
    ExitCode::SUCCESS
}
