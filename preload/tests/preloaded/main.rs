//! C and C++ programs with the library preloaded. Real clients are in `clients/`.

#[cfg(supported)]
mod harness;
#[cfg(supported)]
mod operators;
#[cfg(supported)]
mod trials;

use libtest_mimic::Arguments;
use std::process::ExitCode;

fn main() -> ExitCode {
    #[cfg(supported)]
    let trials = Vec::from_iter(trials::all().into_iter().chain(operators::all()));
    #[cfg(not(supported))]
    let trials = vec![
        libtest_mimic::Trial::test("preloaded", || Err("not on this target".into()))
            .with_ignored_flag(true),
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
