//! The background thread, and purging without it.
//!
//! These wait for an outcome with a generous limit. How soon it comes is for the benchmarks.

#![cfg_attr(not(target_os = "linux"), allow(unused_imports))]

#[cfg(target_os = "linux")]
use crate::linux::{status_of, tasks};
use crate::memory::{boxes, drop_shuffled};
#[cfg(unix)]
use crate::probe::in_fork;
use crate::probe::{eventually, rss, take_a_slow_path};
use crate::support::{KIB, MIB, Stamped};
use crate::threads::mixed_load;
use std::path::PathBuf;
use std::sync::Barrier;
use std::time::Duration;
use std::{fs, thread};

crate::scenarios![
    a_freed_burst_leaves_while_every_thread_parks,
    half_used_spans_are_purged_in_time after "export BANDITALLOC_PURGE_MS=50",
    a_small_program_has_one_task on Linux,
    a_program_that_turns_the_thread_off_has_one_task on Linux after "export BANDITALLOC_BACKGROUND=' Off'",
    slow_paths_purge_once_the_thread_is_stopped on Hardware after "export BANDITALLOC_PURGE_MS=50",
    the_thread_stops_and_starts on Linux,
    slow_paths_purge_if_the_thread_cannot_start on Linux after "export BANDITALLOC_PURGE_MS=50",
    nothing_is_purged_when_purging_is_off on Hardware after "export BANDITALLOC_PURGE_MS=off",
    the_thread_is_not_pinned_with_its_starter on Linux,
    the_thread_takes_no_signal on Linux,
    its_starter_keeps_its_signal_mask on Linux,
    the_thread_takes_no_descriptor_from_the_program on Linux,
    the_thread_starts_and_stops_in_a_sandbox on Linux,
    the_thread_never_wakes_while_idle on Linux after "export BANDITALLOC_PURGE_MS=50",
    a_forked_child_gets_its_own_thread on Linux after "export BANDITALLOC_PURGE_MS=50",
    the_thread_does_not_outlive_the_others on Linux,
];

const BURST: usize = 128 * MIB;

fn burst_leaves(baseline: usize, meanwhile: impl Fn()) {
    eventually("90% of the burst is returned", || {
        meanwhile();
        rss() < baseline + BURST / 10
    });
}

/// The status file of the background thread.
#[cfg(target_os = "linux")]
fn background_status() -> Option<PathBuf> {
    let is_named = |task: &PathBuf| fs::read(task.join("comm")).unwrap() == b"banditalloc\n";
    Some(tasks().into_iter().find(is_named)?.join("status"))
}

fn a_freed_burst_leaves_while_every_thread_parks() {
    static STEP: Barrier = Barrier::new(5);
    for seed in 0..4 {
        thread::spawn(move || {
            // The baseline is taken between these, so that it counts the threads themselves.
            STEP.wait();
            STEP.wait();
            let mut rng = fastrand::Rng::with_seed(seed);
            let block = |_| Stamped::new(rng.usize(64..=256), 8, 1);
            let blocks = Vec::from_iter((0..BURST / 4 / 160).map(block));
            STEP.wait();
            drop_shuffled(blocks);
            loop {
                thread::park();
            }
        });
    }
    STEP.wait();
    let baseline = rss();
    STEP.wait();
    STEP.wait();
    assert!(rss() > BURST);
    burst_leaves(baseline, || {});
}

fn half_used_spans_are_purged_in_time() {
    let baseline = rss();
    let kept = Vec::from_iter(boxes::<1024>(BURST).into_iter().step_by(64));
    // With the checked mode's trailers, the pages of those blocks alone are 9% of the burst.
    let trailers = usize::from(cfg!(feature = "checked")) * BURST / 25;
    burst_leaves(baseline + trailers, || {});
    assert!(kept.iter().all(|block| **block == [1; 1024]));
}

#[cfg(target_os = "linux")]
fn a_small_program_has_one_task() {
    for _ in 0..200 {
        drop(Vec::from_iter((0..2000).map(|n| n.to_string())));
        drop([100, 5 * KIB, MIB].map(|size| Stamped::new(size, 8, 1)));
    }
    assert_eq!(tasks().len(), 1);
}

/// Frees a burst, and then takes a slow path now and then.
fn slow_paths_purge() {
    let baseline = rss();
    drop(boxes::<256>(BURST));
    burst_leaves(baseline, take_a_slow_path);
    assert!(!banditalloc::stats().background_running);
    #[cfg(target_os = "linux")]
    assert_eq!(tasks().len(), 1);
}

#[cfg(target_os = "linux")]
fn a_program_that_turns_the_thread_off_has_one_task() {
    slow_paths_purge();
}

fn slow_paths_purge_once_the_thread_is_stopped() {
    banditalloc::start_background().unwrap();
    assert!(banditalloc::stats().background_running);
    mixed_load(1);
    banditalloc::stop_background();
    slow_paths_purge();
}

#[cfg(target_os = "linux")]
fn the_thread_stops_and_starts() {
    banditalloc::configure(|config| config.purge_delay = Some(Duration::from_millis(50)));
    for _ in 0..50 {
        banditalloc::start_background().unwrap();
        banditalloc::start_background().unwrap();
        assert!(tasks().len() == 2 && background_status().is_some());
        mixed_load(1);
        banditalloc::stop_background();
        assert_eq!(tasks().len(), 1);
    }
    slow_paths_purge();
    banditalloc::start_background().unwrap();
    let baseline = rss();
    drop(boxes::<256>(BURST));
    burst_leaves(baseline, || {});
}

#[cfg(target_os = "linux")]
fn slow_paths_purge_if_the_thread_cannot_start() {
    // SAFETY: these calls take plain values. Root would be exempt from the limit.
    unsafe {
        libc::setuid(65534);
        libc::prctl(libc::PR_SET_DUMPABLE, 1);
        let none = std::mem::zeroed();
        assert_eq!(libc::setrlimit(libc::RLIMIT_NPROC, &none), 0);
    }
    slow_paths_purge();
    let error = banditalloc::start_background().unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EAGAIN));
    slow_paths_purge();
}

fn nothing_is_purged_when_purging_is_off() {
    let baseline = rss();
    drop(boxes::<256>(BURST));
    thread::sleep(Duration::from_millis(2500));
    assert!(rss() > BURST);
    banditalloc::configure(|config| config.purge_delay = Some(Duration::ZERO));
    burst_leaves(baseline, || {});
}

#[cfg(target_os = "linux")]
fn the_thread_takes_no_signal() {
    // It starts while this thread still takes every signal.
    banditalloc::start_background().unwrap();
    for signal in [libc::SIGTERM, libc::SIGUSR1, libc::SIGRTMIN()] {
        // SAFETY: the set is plain data. If another thread took the signal, the process would die.
        unsafe {
            let (mut set, mut received) = (std::mem::zeroed(), 0);
            libc::sigaddset(&mut set, signal);
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
            libc::kill(libc::getpid(), signal);
            thread::sleep(Duration::from_millis(20));
            libc::sigwait(&set, &mut received);
            assert_eq!(received, signal);
        }
    }
}

/// The C library blocks signals of its own in some threads, and hides them from its functions.
#[cfg(target_os = "linux")]
fn its_starter_keeps_its_signal_mask() {
    let swap_mask = |new: u64| {
        let mut old = 0u64;
        // SAFETY: the kernel's sets have that size.
        unsafe {
            libc::syscall(
                libc::SYS_rt_sigprocmask,
                libc::SIG_SETMASK,
                &new,
                &mut old,
                8,
            )
        };
        old
    };
    let starter = thread::spawn(move || {
        for signals in [
            &[][..],
            &[libc::SIGUSR1, 64],
            &[32],
            &[32, 34, libc::SIGHUP],
        ] {
            let mask = signals.iter().map(|signal| 1 << (signal - 1)).sum();
            swap_mask(mask);
            banditalloc::start_background().unwrap();
            banditalloc::stop_background();
            assert_eq!(swap_mask(0), mask);
        }
    });
    starter.join().unwrap();
}

/// It neither keeps the program's files open, nor opens its own among them.
#[cfg(target_os = "linux")]
fn the_thread_takes_no_descriptor_from_the_program() {
    let (mut reader, writer) = std::io::pipe().unwrap();
    banditalloc::start_background().unwrap();
    drop(writer);
    assert_eq!(std::io::Read::read(&mut reader, &mut [0]).unwrap(), 0);
    // SAFETY: no descriptor has that number.
    let can_part = unsafe { libc::syscall(libc::SYS_close_range, u32::MAX, u32::MAX, 0) } == 0;
    let files = background_status().unwrap().with_file_name("fd");
    eventually("its table is empty", || {
        (fs::read_dir(&files).unwrap().count() == 0) == can_part
    });
}

#[cfg(target_os = "linux")]
fn the_thread_starts_and_stops_in_a_sandbox() {
    // On one core, the joiner tends to run before the kernel has dropped the task.
    crate::linux::pin_to_one_core();
    for call in [
        libc::SYS_clock_nanosleep,
        libc::SYS_nanosleep,
        libc::SYS_close_range,
        libc::SYS_capget,
        libc::SYS_sched_getscheduler,
        libc::SYS_sched_getaffinity,
        libc::SYS_membarrier,
        libc::SYS_tgkill,
    ] {
        crate::linux::refuse(call);
        for _ in 0..20 {
            banditalloc::start_background().unwrap();
            drop(Stamped::new(40 * KIB, 8, 1));
            banditalloc::stop_background();
            assert!(!banditalloc::stats().background_running);
        }
    }
}

#[cfg(target_os = "linux")]
fn the_thread_never_wakes_while_idle() {
    let baseline = rss();
    for _ in 0..2 {
        drop(boxes::<256>(BURST));
        burst_leaves(baseline, || {});
        let status = background_status().unwrap();
        let wake_ups = || status_of(status.to_str().unwrap(), "voluntary_ctxt_switches");
        eventually("the thread sleeps through many purge delays", || {
            let before = wake_ups();
            thread::sleep(Duration::from_millis(1200));
            wake_ups() == before
        });
    }
}

#[cfg(target_os = "linux")]
fn a_forked_child_gets_its_own_thread() {
    let baseline = rss();
    let mut blocks = boxes::<256>(BURST);
    assert!(background_status().is_some());
    in_fork(|| {
        assert_eq!(tasks().len(), 1);
        blocks.clear();
        blocks.shrink_to_fit();
        burst_leaves(baseline, || {});
        assert!(background_status().is_some());
    });
}

#[cfg(target_os = "linux")]
fn the_thread_does_not_outlive_the_others() {
    extern "C" fn leave(_: *mut libc::c_void) -> *mut libc::c_void {
        // The only thread of this child is its main thread, and returning ends just that thread.
        // SAFETY: the child goes on as this thread alone; the parent only waits.
        unsafe {
            let pid = libc::fork();
            if pid == 0 {
                libc::alarm(60);
                banditalloc::start_background().unwrap();
                return std::ptr::null_mut();
            }
            let mut status = -1;
            libc::waitpid(pid, &mut status, 0);
            std::ptr::without_provenance_mut(status as usize)
        }
    }
    // SAFETY: the thread is started with a safe function, and joined once.
    unsafe {
        let (mut thread, mut status) = (std::mem::zeroed(), std::ptr::dangling_mut());
        libc::pthread_create(&mut thread, std::ptr::null(), leave, std::ptr::null_mut());
        libc::pthread_join(thread, &mut status);
        assert!(status.is_null(), "{status:?}");
    }
}

#[cfg(target_os = "linux")]
fn the_thread_is_not_pinned_with_its_starter() {
    let starter = thread::spawn(|| {
        crate::linux::pin_to_one_core();
        banditalloc::start_background().unwrap();
    });
    starter.join().unwrap();
    let cores = |status: PathBuf| {
        let status = fs::read_to_string(status).unwrap();
        status
            .lines()
            .find(|line| line.starts_with("Cpus_allowed:"))
            .map(String::from)
    };
    eventually("it may run where the main thread may", || {
        cores(background_status().unwrap()) == cores("/proc/self/status".into())
    });
}
