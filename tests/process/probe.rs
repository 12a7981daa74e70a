//! What the kernel says about this process.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

/// A number from a `status` file of `/proc`.
pub fn status_of(path: &str, field: &str) -> usize {
    let status = fs::read_to_string(path).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field));
    let value = line
        .unwrap()
        .trim_start_matches(':')
        .split_whitespace()
        .next();
    value.unwrap().parse().unwrap()
}

pub fn rss() -> usize {
    status_of("/proc/self/status", "VmRSS") * 1024
}

pub fn peak_rss() -> usize {
    status_of("/proc/self/status", "VmHWM") * 1024
}

pub fn mappings() -> usize {
    fs::read_to_string("/proc/self/maps")
        .unwrap()
        .lines()
        .count()
}

pub fn page_faults() -> usize {
    // SAFETY: `rusage` is plain data, which the call fills in.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_SELF, &mut usage), 0);
        usage.ru_minflt as usize
    }
}

/// Forks, runs `child` there, and waits for it to succeed.
pub fn in_fork(child: impl FnOnce()) {
    // SAFETY: the child runs only `child`, and leaves without running exit handlers.
    unsafe {
        let pid = libc::fork();
        assert!(pid >= 0);
        if pid == 0 {
            libc::alarm(60);
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(child));
            libc::_exit(outcome.is_err().into());
        }
        let mut status = -1;
        assert_eq!(libc::waitpid(pid, &mut status, 0), pid);
        assert_eq!(status, 0, "the forked child failed or hung");
    }
}

/// Asserts that an amount is below a bound, and shows both if not.
#[macro_export]
macro_rules! assert_below {
    ($amount:expr, $bound:expr) => {{
        let (amount, bound) = ($amount, $bound);
        assert!(
            amount < bound,
            "{} is {amount}, not below {bound}",
            stringify!($amount)
        );
    }};
}

/// The `/proc` directory of each thread.
pub fn tasks() -> Vec<PathBuf> {
    let tasks = fs::read_dir("/proc/self/task").unwrap();
    tasks.map(|task| task.unwrap().path()).collect()
}

/// Polls until `holds`, without allocating.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed().as_secs() < 40, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Runs a scenario with more variables, and returns its standard error.
pub fn rerun<'a>(scenario: &str, variables: impl Iterator<Item = (String, &'a str)>) -> String {
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output = command
        .args([crate::CHILD_FLAG, scenario])
        .envs(variables)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}
