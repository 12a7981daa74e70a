//! What the program and its operator hear of the limit.

use crate::assert_below;
use crate::probe::{eventually, rerun, rerun_to_its_end};
use crate::support::{KIB, MIB, Stamped};
use banditalloc::{configure, on_near_limit};
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

crate::scenarios![
    only_the_first_refusal_gets_a_line,
    the_line_comes_before_any_thread_aborts,
    a_request_that_is_met_in_the_end_gets_no_line,
    callbacks_run_once_for_each_approach after "export BANDITALLOC_LIMIT=64M",
    an_approach_in_one_step_is_heard after "export BANDITALLOC_LIMIT=64M",
    a_refusal_waits_for_the_cache_to_be_shed after "export BANDITALLOC_LIMIT=32M",
    a_blocked_callback_delays_one_refusal after "export BANDITALLOC_LIMIT=32M",
    a_forked_child_has_only_its_own_callbacks on Unix after "export BANDITALLOC_LIMIT=32M",
];

const LIMITED: [(&str, &str); 1] = [("BANDITALLOC_LIMIT", "64M")];

static CALLS: AtomicUsize = AtomicUsize::new(0);

fn count_call() {
    CALLS.fetch_add(1, SeqCst);
}

fn is_the_limited_run() -> bool {
    banditalloc::config().limit.is_some()
}

fn only_the_first_refusal_gets_a_line() {
    if !is_the_limited_run() {
        let report = rerun("only_the_first_refusal_gets_a_line", LIMITED);
        let parts = [
            "limit of 67108864 bytes (64 MiB)",
            "for 314572",
            "(40 MiB) in use",
        ];
        let is_whole = parts.iter().all(|part| report.contains(part));
        return assert!(is_whole && report.lines().count() == 1, "{report}");
    }
    let _held = Stamped::new(40 * MIB, 8, 1);
    for size in [30 * MIB, 100 * MIB, 30 * MIB] {
        assert!(Stamped::try_new(size, 8, 1).is_none());
    }
}

pub fn leak_until_refused() {
    loop {
        std::mem::forget(black_box(vec![1u8; 1000]));
    }
}

fn the_line_comes_before_any_thread_aborts() {
    if !is_the_limited_run() {
        let output = rerun_to_its_end("the_line_comes_before_any_thread_aborts", LIMITED);
        let report = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && report.contains("memory allocation of"));
        return assert!(
            report.starts_with("banditalloc: the memory limit"),
            "{report}"
        );
    }
    thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(leak_until_refused)));
}

/// The quarantine, the caches and the profiler's samples all give way without a word.
fn a_request_that_is_met_in_the_end_gets_no_line() {
    if !is_the_limited_run() {
        let report = rerun("a_request_that_is_met_in_the_end_gets_no_line", LIMITED);
        return assert_eq!(report, "");
    }
    let _held = Stamped::new(58 * MIB, 8, 1);
    for size in [3 * MIB, 4 * MIB, 1000, 3 * MIB] {
        drop(Vec::from_iter(
            (0..4 * MIB / size).map(|_| Stamped::new(size, 8, 1)),
        ));
    }
}

fn callbacks_run_once_for_each_approach() {
    on_near_limit(count_call).unwrap();
    on_near_limit(|| {
        // The limit does not apply here, and a panic does not end the calls.
        drop(Stamped::new(KIB, 8, 1));
        count_call();
        std::panic::resume_unwind(Box::new(()));
    })
    .unwrap();
    for round in 0..3 {
        let mut held = vec![Stamped::new(50 * MIB, 8, 1)];
        assert_eq!(CALLS.load(SeqCst), 2 * round);
        held.extend((0..100).map(|_| Stamped::new(100 * KIB, 8, 1)));
        eventually("both are called", || CALLS.load(SeqCst) == 2 * round + 2);
        drop(held);
        banditalloc::purge();
    }
    let _held = Stamped::new(60 * MIB, 8, 1);
    eventually("both are called", || CALLS.load(SeqCst) == 8);
    on_near_limit(count_call).unwrap();
    eventually("a late one is called", || CALLS.load(SeqCst) == 9);
}

/// A higher limit, like a purge, takes the heap away from the limit with no slow path to see it.
fn an_approach_in_one_step_is_heard() {
    on_near_limit(count_call).unwrap();
    let mut held = Vec::with_capacity(1000);
    held.extend((0..58).map(|_| Stamped::new(MIB, 8, 1)));
    for round in 1..4 {
        eventually("it is called", || CALLS.load(SeqCst) == round);
        configure(|config| config.limit = Some((64 + 64 * round) * MIB));
        held.push(Stamped::new((56 + round) * MIB, 8, 1));
    }
}

fn a_refusal_waits_for_the_cache_to_be_shed() {
    static CACHE: Mutex<Vec<Stamped>> = Mutex::new(Vec::new());
    CACHE.lock().unwrap().reserve(40_000);
    on_near_limit(|| {
        thread::sleep(Duration::from_millis(20));
        CACHE.lock().unwrap().clear();
    })
    .unwrap();
    for size in [1000, 100 * KIB, 20 * MIB] {
        for _ in 0..100 * MIB / size {
            let entry = Stamped::new(size, 8, 1);
            CACHE.lock().unwrap().push(entry);
        }
    }
}

fn a_blocked_callback_delays_one_refusal() {
    static GATE: Mutex<()> = Mutex::new(());
    let (gate, _held) = (GATE.lock().unwrap(), Stamped::new(20 * MIB, 8, 1));
    on_near_limit(|| GATE.lock().map(|_| count_call()).unwrap()).unwrap();
    let start = Instant::now();
    (0..100).for_each(|_| assert!(Stamped::try_new(20 * MIB, 8, 1).is_none()));
    assert_below!(start.elapsed().as_secs(), 50);
    drop(gate);
    eventually("it is called", || CALLS.load(SeqCst) > 0);
}

#[cfg(unix)]
fn a_forked_child_has_only_its_own_callbacks() {
    on_near_limit(|| _ = CALLS.fetch_add(100, SeqCst)).unwrap();
    crate::probe::in_fork(|| {
        on_near_limit(count_call).unwrap();
        let _held = Stamped::new(20 * MIB, 8, 1);
        assert!(Stamped::try_new(20 * MIB, 8, 1).is_none());
        eventually("it is called", || CALLS.load(SeqCst) == 1);
    });
    configure(|config| config.limit = None);
}
