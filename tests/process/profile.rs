//! The heap profiler, read back by `go tool pprof`.

use crate::assert_below;
use crate::probe::rerun;
use crate::support::{KIB, MIB, Stamped};
use crate::threads::mixed_load;
use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, fs, io, thread};

crate::scenarios![
    dumping_under_load_finishes after "export BANDITALLOC_PROFILE_INTERVAL=16K",
    a_path_that_cannot_be_written_is_named,
    a_child_forked_during_a_dump_gets_an_error on Unix,
    a_child_forked_during_a_dump_can_use_the_loader on Linux after "export BANDITALLOC_PROFILE_INTERVAL=1G",
    a_child_forked_during_a_dump_can_resolve_names on Linux,
    a_signal_handler_may_fork_during_a_dump on Linux,
    writing_takes_no_room_under_the_limit after "export BANDITALLOC_LIMIT=64M",
    hold_memory,
];

/// Scenarios that need Go.
pub mod with_reader {
    use super::*;

    crate::scenarios![
        sites_show_by_name_in_proportion after "export BANDITALLOC_PROFILE_INTERVAL=64K",
        a_profile_is_written_at_exit,
        writing_leaves_no_samples,
        every_thread_follows_a_new_interval after "export BANDITALLOC_PROFILE_INTERVAL=1G",
        closures_are_told_apart,
    ];

    pub fn is_available() -> bool {
        Command::new("go").arg("version").output().is_ok()
    }
}

#[inline(never)]
fn hold_nine_parts() -> Vec<Vec<u8>> {
    let mut blocks = Vec::with_capacity(90 * MIB / 1000);
    while blocks.len() < blocks.capacity() {
        blocks.push(vec![1; 1000]);
    }
    black_box(blocks)
}

#[inline(never)]
fn hold_one_part() -> Vec<Vec<u8>> {
    let mut blocks = Vec::new();
    for _ in 0..100 {
        let mut block = Vec::new();
        for size in [100, 20 * KIB, 40 * KIB, MIB / 10] {
            block.reserve_exact(size);
        }
        blocks.push(block);
    }
    black_box(blocks)
}

#[inline(never)]
fn hold_nothing() {
    for _ in 0..50 * MIB / 2000 {
        black_box(vec![1u8; 2000]);
    }
}

pub fn scratch_file(name: &str) -> PathBuf {
    env::temp_dir().join(format!("banditalloc-{}-{name}", std::process::id()))
}

/// pprof's table of functions. `files` is the profile, perhaps after the program.
pub fn top(files: &[&Path], kind: &str) -> String {
    let options = [
        "tool",
        "pprof",
        "-top",
        "-unit=B",
        "-nodefraction=0",
        "-sample_index",
        kind,
    ];
    let output = Command::new("go")
        .args(options)
        .args(files)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The MiB that a table charges to the functions of this name themselves.
pub fn charged_to(table: &str, name: &str) -> f64 {
    let rows = table.lines().filter(|row| row.contains(name));
    let flat = rows.map(|row| row.split_whitespace().next().unwrap().trim_end_matches('B'));
    flat.map(|bytes| bytes.parse::<f64>().unwrap() / MIB as f64)
        .sum()
}

fn read_back(file: &Path, kind: &str) -> [f64; 3] {
    let table = top(&[file], kind);
    ["hold_nine_parts", "hold_one_part", "hold_nothing"].map(|name| charged_to(&table, name))
}

fn table_now(kind: &str) -> String {
    let file = scratch_file("now.pb.gz");
    banditalloc::profile::write_file(&file).unwrap();
    let table = top(&[&file], kind);
    fs::remove_file(file).unwrap();
    table
}

#[track_caller]
fn assert_near(found: [f64; 3], expected: [f64; 3], tolerance: f64) {
    let is_near =
        |(found, expected): (&f64, f64)| (found - expected).abs() <= expected * tolerance + 0.1;
    assert!(found.iter().zip(expected).all(is_near), "{found:?}");
}

fn sites_show_by_name_in_proportion() {
    let _held = (hold_nine_parts(), hold_one_part(), hold_nothing());
    let file = scratch_file("api.pb.gz");
    banditalloc::profile::write_file(&file).unwrap();
    assert_near(read_back(&file, "inuse_space"), [92.0, 10.0, 0.0], 0.25);
    assert_near(read_back(&file, "alloc_space"), [92.0, 16.0, 50.0], 0.25);
    fs::remove_file(file).unwrap();
}

/// Also the child of the scenarios below.
fn hold_memory() {
    std::mem::forget(hold_nine_parts());
    eprintln!("{}", std::process::id());
}

fn a_profile_is_written_at_exit() {
    let pattern = scratch_file("%p.pb.gz");
    let id = rerun(
        "hold_memory",
        [("BANDITALLOC_PROFILE", pattern.to_str().unwrap())],
    );
    let file = scratch_file(&format!("{}.pb.gz", id.trim()));
    assert_near(read_back(&file, "inuse_space"), [92.0, 0.0, 0.0], 0.4);
    fs::remove_file(file).unwrap();
}

fn a_path_that_cannot_be_written_is_named() {
    let path = scratch_file("missing").join("heap.pb.gz");
    let error = banditalloc::profile::write_file(&path).unwrap_err();
    let path = path.to_str().unwrap();
    assert!(error.kind() == io::ErrorKind::NotFound && error.to_string().contains(path));
    assert!(rerun("hold_memory", [("BANDITALLOC_PROFILE", path)]).contains(&error.to_string()));
}

#[cfg(unix)]
fn a_child_forked_during_a_dump_gets_an_error() {
    use crate::probe::in_fork;
    use banditalloc::profile::write;

    struct Forks(bool);
    impl io::Write for Forks {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            in_fork(|| assert!(write(io::sink()).is_err_and(|e| e.to_string().contains("forked"))));
            self.0 = true;
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut out = Forks(false);
    write(&mut out).unwrap();
    assert!(out.0);
    in_fork(|| write(io::sink()).unwrap());
}

#[cfg(target_os = "linux")]
fn a_child_forked_during_a_dump_can_use_the_loader() {
    extern "C" fn stop(_: *mut libc::dl_phdr_info, _: usize, _: *mut libc::c_void) -> libc::c_int {
        1
    }
    // SAFETY: the callback uses none of its arguments.
    let walk = || unsafe { libc::dl_iterate_phdr(Some(stop), std::ptr::null_mut()) };
    // With no samples to resolve, much of a dump is the walk over the loaded files.
    fork_during_dumps(300, || assert_eq!(walk(), 1));
}

#[cfg(target_os = "linux")]
fn a_child_forked_during_a_dump_can_resolve_names() {
    let _sampled = black_box(vec![0u8; 16 * MIB]);
    fork_during_dumps(4, || backtrace::resolve(std::ptr::dangling_mut(), |_| {}));
}

#[cfg(target_os = "linux")]
fn a_signal_handler_may_fork_during_a_dump() {
    let _sampled = black_box(vec![0u8; 16 * MIB]);
    during_dumps(|| crate::fork::linux::fork_on_signals(40, false));
}

#[cfg(target_os = "linux")]
fn fork_during_dumps(count: usize, child: impl Fn()) {
    during_dumps(|| (0..count).for_each(|_| crate::probe::in_fork(&child)));
}

#[cfg(target_os = "linux")]
fn during_dumps(job: impl FnOnce()) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let (ready, is_ready) = std::sync::mpsc::channel();
        let done = &done;
        scope.spawn(move || {
            // SAFETY: the set is plain data. Signals are for the job's thread.
            unsafe {
                let mut alarm = std::mem::zeroed();
                libc::sigaddset(&mut alarm, libc::SIGALRM);
                libc::pthread_sigmask(libc::SIG_BLOCK, &alarm, std::ptr::null_mut());
            }
            ready.send(()).unwrap();
            while !done.load(Relaxed) {
                banditalloc::profile::write(io::sink()).unwrap();
            }
        });
        is_ready.recv().unwrap();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(job));
        done.store(true, Relaxed);
        outcome.unwrap();
    });
}

fn dumping_under_load_finishes() {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for stamp in 1..4 {
            let done = &done;
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    mixed_load(stamp);
                }
            });
        }
        #[cfg(unix)]
        (0..10).for_each(|_| crate::probe::in_fork(|| mixed_load(4)));
        let dump = || (0..3).try_for_each(|_| banditalloc::profile::write(io::sink()));
        let other = scope.spawn(dump);
        dump().and(other.join().unwrap()).unwrap();
        done.store(true, Relaxed);
    });
}

fn writing_takes_no_room_under_the_limit() {
    let _held = Stamped::new(58 * MIB, 8, 1);
    thread::scope(|scope| {
        let writer =
            scope.spawn(|| (0..2).try_for_each(|_| banditalloc::profile::write(io::sink())));
        while !writer.is_finished() {
            drop(Stamped::new(MIB, 8, 1));
            thread::sleep(std::time::Duration::from_millis(1));
        }
        writer.join().unwrap().unwrap();
    });
    assert_below!(banditalloc::stats().peak_occupied_bytes, 64 * MIB + 1);
    assert!(Stamped::try_new(7 * MIB, 8, 1).is_none());
}

fn writing_leaves_no_samples() {
    #[inline(never)]
    fn hold_a_few_bytes() {
        std::mem::forget(black_box(vec![1u8; 8]));
    }
    // The debug information of the stack is then read for each profile.
    drop(black_box(vec![0u8; 64 * MIB]));
    for _ in 0..5 {
        banditalloc::profile::write(io::sink()).unwrap();
        hold_a_few_bytes();
    }
    // By chance, what the program itself allocates may get a sample or two.
    let table = table_now("alloc_space");
    assert!(charged_to(&table, "hold_a_few_bytes") < 0.6, "{table}");
    assert!(
        !table.contains("gimli") && !table.contains("pprof::"),
        "{table}"
    );
}

fn every_thread_follows_a_new_interval() {
    #[inline(never)]
    fn hold_a_little() {
        for _ in 0..800 {
            std::mem::forget(black_box(vec![1u8; 512]));
        }
    }
    let turn = std::sync::Barrier::new(2);
    thread::scope(|scope| {
        scope.spawn(|| {
            _ = (
                black_box(vec![1u8; 8]),
                turn.wait(),
                turn.wait(),
                hold_a_little(),
            )
        });
        turn.wait();
        banditalloc::configure(|config| config.profile_interval = Some(4 * KIB));
        turn.wait();
        hold_a_little();
    });
    let found = charged_to(&table_now("inuse_space"), "hold_a_little");
    assert!((0.5..1.1).contains(&found), "{found}");
}

fn closures_are_told_apart() {
    let one = || black_box(vec![0u8; 64 * MIB]);
    let other = || black_box(vec![0u8; 32 * MIB]);
    let makers: [&dyn Fn() -> Vec<u8>; 2] = black_box([&one, &other]);
    let _held = [makers[0](), makers[1]()];
    let table = table_now("inuse_space");
    let rows = table
        .lines()
        .filter(|row| row.contains("closure}") || row.contains("{closure"));
    let flat = rows.map(|row| charged_to(row, "closure") as usize);
    assert_eq!(Vec::from_iter(flat.take(2)), [64, 32], "{table}");
}
