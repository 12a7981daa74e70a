//! Scenarios that need a process of their own.

mod alarms;
mod background;
#[cfg(feature = "checked")]
mod checked;
mod footprint;
mod fork;
mod learning;
mod limit;
#[cfg(target_os = "linux")]
mod linux;
mod memory;
mod parked;
mod privileges;
mod probe;
#[cfg(feature = "profile")]
mod profile;
#[cfg(feature = "profile")]
mod profile_files;
mod reports;
mod runner;
#[path = "../support/mod.rs"]
mod support;
mod tallies;
mod threads;

use runner::{Scenario, child};
use std::process::ExitCode;

fn main() -> ExitCode {
    let scenarios = [
        memory::SCENARIOS,
        footprint::SCENARIOS,
        threads::SCENARIOS,
        fork::SCENARIOS,
        fork::WITHOUT_MALLOC,
        privileges::SCENARIOS,
        privileges::AS_ROOT,
        reports::SCENARIOS,
        parked::SCENARIOS,
        background::SCENARIOS,
        learning::SCENARIOS,
        limit::SCENARIOS,
        alarms::SCENARIOS,
        tallies::SCENARIOS,
        #[cfg(feature = "checked")]
        checked::SCENARIOS,
        #[cfg(feature = "profile")]
        profile::SCENARIOS,
        #[cfg(feature = "profile")]
        profile::with_reader::SCENARIOS,
        #[cfg(feature = "profile")]
        profile_files::SCENARIOS,
        #[cfg(feature = "profile")]
        profile_files::WITH_READER,
        #[cfg(all(feature = "profile", feature = "follow-privileges", stand_ins))]
        profile_files::WITH_STAND_INS,
    ];
    runner::run(&scenarios, || {
        let unable = privileges::unable().iter();
        // Without Go, the profiles cannot be read back.
        #[cfg(feature = "profile")]
        let unable = unable.chain(
            match std::env::var_os("BANDITALLOC_REQUIRE_GO").is_some()
                || profile::with_reader::is_available()
            {
                true => [&[][..]; 2],
                false => [profile::with_reader::SCENARIOS, profile_files::WITH_READER],
            }
            .into_iter()
            .flatten(),
        );
        unable.collect()
    })
}
