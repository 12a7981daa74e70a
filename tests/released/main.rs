//! The release promise: a program that uses the whole public API of version 0.1.0 (commit c26f8ab).
//!
//! Most of it only has to compile. If a change needs an edit here, it breaks somebody's program:
//! add to these files at a release, and never take from them.

#![allow(clippy::type_complexity)]

#[macro_use]
mod claims;

mod allocator;
mod environment;
#[cfg(feature = "gpu")]
mod gpu;
#[cfg(feature = "mcts")]
mod mcts;
mod ring;
#[cfg(feature = "gpu")]
mod shaders;
#[cfg(feature = "tasks")]
mod tasks;

use libtest_mimic::{Arguments, Failed, Trial};
use std::process::ExitCode;

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

// A GPU driver's own faults would end the test in checked mode, so beside one it is only compiled.
#[cfg(all(feature = "malloc", any(clippy, not(feature = "gpu"))))]
banditalloc::replace_malloc!();

fn main() -> ExitCode {
    if environment::answer_parent() {
        return ExitCode::SUCCESS;
    }
    let trials = vec![
        Trial::test("manifest", manifest),
        Trial::test("variables", environment::variables),
        Trial::test("statistics_at_exit", environment::statistics_at_exit),
        #[cfg(feature = "profile")]
        Trial::test("profile_at_exit", environment::profile_at_exit),
        #[cfg(feature = "serde")]
        Trial::test("serialised_names", allocator::serialised_names),
        #[cfg(feature = "gpu")]
        shaders::trial(),
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

/// The features, and the versions of the crates whose types and traits are in the API.
fn manifest() -> Result<(), Failed> {
    let manifest = include_str!("../../Cargo.toml");
    let features = "allocator-api2 checked gpu hit-counters initial-exec malloc mcts profile \
                    serde tasks";
    for feature in features.split(' ') {
        let is_there = manifest.contains(&format!("\n{feature} = ["));
        assert!(is_there, "the feature {feature} is gone");
    }
    for (name, major) in [
        ("allocator-api2", "0.2"),
        ("bytemuck", "1"),
        ("serde", "1"),
        ("wgpu", "31"),
    ] {
        let asks_for = |end| manifest.contains(&format!("\n{name} = {{ version = \"{major}{end}"));
        assert!(asks_for('"') || asks_for('.'), "{name} is not {major}");
    }
    Ok(())
}
