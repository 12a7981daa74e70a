//! The scenarios that concern the C library, once more with its `malloc` replaced.

#![allow(dead_code, reason = "the other program uses the rest of the helpers")]

mod fork;
#[cfg(target_os = "linux")]
mod linux;
mod privileges;
mod probe;
mod reports;
mod runner;
#[path = "../support/mod.rs"]
mod support;

use runner::{Scenario, child};

banditalloc::replace_malloc!();

fn main() -> std::process::ExitCode {
    let scenarios = [
        fork::SCENARIOS,
        fork::WITH_MALLOC,
        privileges::SCENARIOS,
        privileges::AS_ROOT,
        reports::SCENARIOS,
    ];
    runner::run(&scenarios, || privileges::unable().iter().collect())
}
