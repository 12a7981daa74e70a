//! What only Linux says about this process.

use std::fs;
use std::io::Read;
use std::path::PathBuf;

/// A number from a `status` file of `/proc`. It allocates nothing, which would wake the purger.
pub fn status_of(path: &str, field: &str) -> usize {
    let mut buffer = [0; 16 << 10];
    let len = fs::File::open(path).unwrap().read(&mut buffer).unwrap();
    let status = str::from_utf8(&buffer[..len]).unwrap();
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

/// Makes a system call fail in this thread and those that it starts, as a sandbox would.
pub fn refuse(call: libc::c_long) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO};
    let steps = [
        (BPF_LD | BPF_ABS, 0, 0),
        (BPF_JMP | BPF_JEQ, 1, call as u32),
        (BPF_RET, 0, SECCOMP_RET_ERRNO | libc::EPERM as u32),
        (BPF_RET, 0, SECCOMP_RET_ALLOW),
    ];
    let mut steps = steps.map(|(code, jf, k)| {
        let (code, jt) = (code as u16, 0);
        libc::sock_filter { code, jt, jf, k }
    });
    let (len, filter) = (steps.len() as u16, steps.as_mut_ptr());
    let (program, mode) = (libc::sock_fprog { len, filter }, libc::SECCOMP_MODE_FILTER);
    // SAFETY: the program is valid, and outlives the call.
    unsafe {
        assert_eq!(
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize),
            0
        );
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, mode as usize, &program),
            0
        );
    }
}
