//! What only Linux says about this process.

use std::fs;
use std::path::PathBuf;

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

pub fn mappings() -> usize {
    fs::read_to_string("/proc/self/maps")
        .unwrap()
        .lines()
        .count()
}

/// Those of this thread.
pub fn page_faults() -> usize {
    // SAFETY: `rusage` is plain data, which the call fills in.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_THREAD, &mut usage), 0);
        usage.ru_minflt as usize
    }
}

/// The `/proc` directory of each thread.
pub fn tasks() -> Vec<PathBuf> {
    let tasks = fs::read_dir("/proc/self/task").unwrap();
    tasks.map(|task| task.unwrap().path()).collect()
}

/// Keeps this thread, and those that it starts, on its present core.
pub fn pin_to_one_core() {
    // SAFETY: the set is plain data, of the size that is passed.
    unsafe {
        let mut one_core: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut one_core);
        assert_eq!(
            libc::sched_setaffinity(0, size_of_val(&one_core), &one_core),
            0
        );
    }
}
