//! Scenarios that need a process of their own. Each runs in a child, with a time-out.

mod background;
mod learning;
mod memory;
mod probe;
#[path = "../support/mod.rs"]
mod support;
mod threads;

use libtest_mimic::{Arguments, Failed, Trial};
use std::io::Read;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

const TIME_OUT: Duration = Duration::from_secs(120);
const CHILD_FLAG: &str = "--scenario";

/// A function to run as the whole of a process.
pub struct Scenario {
    name: &'static str,
    run: fn(),
    /// Shell commands that set up the child's limits and environment.
    prelude: &'static str,
}

/// Lists a module's scenarios.
#[macro_export]
macro_rules! scenarios {
    ($($run:ident $(after $prelude:literal)?),* $(,)?) => {
        pub const SCENARIOS: &[$crate::Scenario] = &[$($crate::Scenario {
            name: stringify!($run),
            run: $run,
            prelude: concat!($($prelude)?),
        }),*];
    };
}

fn run_in_child(scenario: &Scenario) -> Result<(), Failed> {
    let mut child = Command::new("sh")
        .args(["-ec", &format!("{}\nexec \"$@\"", scenario.prelude), "sh"])
        .arg(env::current_exe()?)
        .args([CHILD_FLAG, scenario.name])
        .env("RUST_BACKTRACE", "0")
        .stderr(Stdio::piped())
        .spawn()?;
    let started = Instant::now();
    while child.try_wait()?.is_none() {
        if started.elapsed() > TIME_OUT {
            child.kill()?;
            child.wait()?;
            return Err("timed out".into());
        }
        thread::sleep(Duration::from_millis(10));
    }
    let (status, mut stderr) = (child.wait()?, String::new());
    child.stderr.unwrap().read_to_string(&mut stderr)?;
    match status.success() {
        true => Ok(()),
        false => Err(format!("{status}\n{stderr}").into()),
    }
}

fn main() -> ExitCode {
    let mut scenarios = [
        memory::SCENARIOS,
        threads::SCENARIOS,
        background::SCENARIOS,
        learning::SCENARIOS,
    ]
    .into_iter()
    .flatten();
    if env::args().nth(1).as_deref() == Some(CHILD_FLAG) {
        let name = env::args().nth(2).unwrap();
        (scenarios
            .find(|scenario| scenario.name == name)
            .unwrap()
            .run)();
        banditalloc::verify().unwrap();
        return ExitCode::SUCCESS;
    }
    let trials = scenarios.map(|scenario| Trial::test(scenario.name, || run_in_child(scenario)));
    libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit_code()
}
