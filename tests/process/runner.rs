//! Runs each scenario in a child, with a time-out.
//!
//! Under qemu, the variable `QEMU` holds the command that starts this program.

use libtest_mimic::{Arguments, Failed, Trial};
use std::io::Read;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

const TIME_OUT: Duration = Duration::from_secs(120);
const CHILD_FLAG: &str = "--scenario";

/// A function to run as the whole of a process.
pub struct Scenario {
    pub name: &'static str,
    /// `None` if it is for another system.
    pub run: Option<fn()>,
    /// Whether an emulator would distort it, with its own system calls, threads, memory or pace.
    pub needs_hardware: bool,
    /// Shell commands that set up the child's limits and environment. On Windows, only one `export`.
    pub prelude: &'static str,
}

/// Lists a module's scenarios. One that is `on Unix` or `on Linux` need not exist elsewhere. Those,
/// and one that is `on Hardware`, are ignored under qemu.
#[macro_export]
macro_rules! scenarios {
    (@run $run:ident $(Hardware)?) => { Some($run) };
    (@run $run:ident Unix) => { cfg_select! { unix => { Some($run) } _ => { None } } };
    (@run $run:ident Linux) => {
        cfg_select! { target_os = "linux" => { Some($run) } _ => { None } }
    };
    ($list:ident: $($run:ident $(on $system:ident)? $(after $prelude:literal)?),* $(,)?) => {
        pub const $list: &[$crate::Scenario] = &[$($crate::Scenario {
            name: stringify!($run),
            run: $crate::scenarios!(@run $run $($system)?),
            needs_hardware: !stringify!($($system)?).is_empty(),
            prelude: concat!($($prelude)?),
        }),*];
    };
    ($($scenarios:tt)*) => { $crate::scenarios!(SCENARIOS: $($scenarios)*); };
}

/// The command that runs a scenario.
pub fn child(name: &str, prelude: &str) -> Command {
    let program = env::current_exe().unwrap();
    let mut command;
    if cfg!(windows) {
        command = Command::new(program);
        command.envs(prelude.split(' ').filter_map(|word| word.split_once('=')));
    } else {
        command = Command::new("sh");
        command.args(["-ec", &format!("{prelude}\nexec $QEMU \"$@\""), "sh"]);
        command.arg(program);
    }
    command.args([CHILD_FLAG, name]);
    command
}

fn run_in_child(scenario: &Scenario) -> Result<(), Failed> {
    let mut child = child(scenario.name, scenario.prelude)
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

/// `unable` is asked only in the parent, for the scenarios that this machine cannot run.
pub fn run(lists: &[&'static [Scenario]], unable: fn() -> Vec<&'static Scenario>) -> ExitCode {
    let mut scenarios = lists.iter().copied().flatten();
    if env::args().nth(1).as_deref() == Some(CHILD_FLAG) {
        let name = env::args().nth(2).unwrap();
        let scenario = scenarios.find(|scenario| scenario.name == name);
        scenario.and_then(|scenario| scenario.run).unwrap()();
        banditalloc::verify().unwrap();
        return ExitCode::SUCCESS;
    }
    let unable = unable();
    let is_emulated = env::var_os("QEMU").is_some();
    let trials = scenarios.map(|scenario| {
        let can_run = cfg!(native)
            && scenario.run.is_some()
            && unable.iter().all(|other| other.name != scenario.name);
        Trial::test(scenario.name, || run_in_child(scenario))
            .with_ignored_flag(!can_run || is_emulated && scenario.needs_hardware)
    });
    libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit_code()
}
