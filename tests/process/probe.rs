//! What the kernel says about this process.

use std::ffi::OsStr;
use std::process::Output;
use std::time::{Duration, Instant};

pub fn rss() -> usize {
    resident().0
}

pub fn peak_rss() -> usize {
    resident().1
}

/// Resident bytes: now, and at most.
#[cfg(target_os = "linux")]
fn resident() -> (usize, usize) {
    let bytes = |field| crate::linux::status_of("/proc/self/status", field) * 1024;
    (bytes("VmRSS"), bytes("VmHWM"))
}

#[cfg(target_os = "macos")]
fn resident() -> (usize, usize) {
    // SAFETY: both structures are plain data, which the calls fill in.
    unsafe {
        let (mut task, mut usage): (libc::proc_taskinfo, libc::rusage) = std::mem::zeroed();
        let (out, len) = ((&raw mut task).cast(), size_of_val(&task) as i32);
        let filled = libc::proc_pidinfo(libc::getpid(), libc::PROC_PIDTASKINFO, 0, out, len);
        assert!(filled == len && libc::getrusage(libc::RUSAGE_SELF, &mut usage) == 0);
        (task.pti_resident_size as usize, usage.ru_maxrss as usize)
    }
}

#[cfg(windows)]
fn resident() -> (usize, usize) {
    unsafe extern "system" {
        fn K32GetProcessMemoryInfo(process: isize, counters: *mut usize, len: u32) -> i32;
    }
    // `PROCESS_MEMORY_COUNTERS`: two 32-bit fields, the peak working set, the working set, and more.
    const PEAK: usize = 8 / size_of::<usize>();
    let (this_process, mut counters) = (-1, [0; PEAK + 8]);
    let len = size_of_val(&counters) as u32;
    // SAFETY: the counters are writable for that length.
    let done = unsafe { K32GetProcessMemoryInfo(this_process, counters.as_mut_ptr(), len) };
    assert!(done != 0 && counters[PEAK + 1] > 0);
    (counters[PEAK + 1], counters[PEAK])
}

#[cfg(not(any(target_os = "linux", target_os = "macos", windows)))]
fn resident() -> (usize, usize) {
    unreachable!("every scenario is ignored on this target")
}

/// Forks, runs `child` there, and waits for it to succeed.
#[cfg(unix)]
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

/// A thread may come to keep a shorter block for itself, and then takes none.
pub fn take_a_slow_path() {
    std::hint::black_box(Vec::<u8>::with_capacity(1536 << 10));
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

/// Runs a scenario with more variables, whatever comes of it.
pub fn rerun_to_its_end<'a>(
    scenario: &str,
    variables: impl IntoIterator<Item = (impl AsRef<OsStr>, &'a str)>,
) -> Output {
    crate::child(scenario, "").envs(variables).output().unwrap()
}

/// Runs a scenario with more variables, and returns its standard error.
pub fn rerun<'a>(
    scenario: &str,
    variables: impl IntoIterator<Item = (impl AsRef<OsStr>, &'a str)>,
) -> String {
    let output = rerun_to_its_end(scenario, variables);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}
