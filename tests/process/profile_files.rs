//! The profiles that are written with no code, and those that need the program's file to be read.

use crate::alarms::leak_until_refused;
use crate::assert_below;
use crate::probe::{eventually, rerun_to_its_end};
use crate::profile::{charged_to, scratch_file, top};
use crate::support::MIB;
use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

crate::scenarios![
    a_switch_is_not_a_path,
    rise_and_fall,
    no_writer_outlasts_the_last_thread on Linux,
    no_writer_starts_once_the_last_thread_has_left on Linux,
];

crate::scenarios![
    WITH_READER:
    growth_and_the_peak_get_files,
    the_peak_is_written_while_the_program_runs,
    a_refusal_is_profiled_before_any_thread_aborts,
    a_stripped_program_is_resolved_with_its_original on Linux,
];

#[cfg(all(feature = "follow-privileges", stand_ins))]
crate::scenarios![WITH_STAND_INS: no_writer_outlasts_a_change_of_privileges on Linux];

/// An empty directory, which is removed afterwards.
struct Folder(PathBuf);

impl Folder {
    fn new() -> Self {
        let path = scratch_file("files");
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    fn file(&self, name: &str) -> String {
        self.0.join(name).to_str().unwrap().into()
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        let mut names =
            Vec::from_iter(entries.map(|e| e.unwrap().file_name().display().to_string()));
        names.sort();
        names
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).unwrap();
    }
}

#[inline(never)]
fn hold_first(mib: usize) -> Vec<Vec<u8>> {
    let mut blocks = Vec::with_capacity(mib * 256);
    while blocks.len() < blocks.capacity() {
        blocks.push(black_box(Vec::with_capacity(4096)));
    }
    blocks
}

#[inline(never)]
fn hold_second(mib: usize) -> Vec<u8> {
    black_box(Vec::with_capacity(mib * MIB))
}

/// The child of the scenarios below. It peaks at 70 MiB, and ends with 20.
fn rise_and_fall() {
    drop((hold_first(50), hold_second(20)));
    std::mem::forget(hold_first(20));
}

#[track_caller]
fn assert_holds(file: &str, expected: [f64; 2]) {
    let table = top(&[Path::new(file)], "inuse_space");
    let found = ["hold_first", "hold_second"].map(|name| charged_to(&table, name));
    let is_near = |(found, expected): (&f64, f64)| (found - expected).abs() <= expected * 0.2;
    assert!(found.iter().zip(expected).all(is_near), "{file}: {table}");
}

fn a_switch_is_not_a_path() {
    let folder = Folder::new();
    for (value, files) in [("off", 0), ("0", 0), ("No", 0), ("on", 2)] {
        let variables = [
            ("BANDITALLOC_PROFILE", value),
            ("BANDITALLOC_PROFILE_PEAK", "on"),
        ];
        let mut child = crate::child("rise_and_fall", "");
        let output = child
            .current_dir(&folder.0)
            .envs(variables)
            .output()
            .unwrap();
        let names = folder.names();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
        assert!(names.len() == files && names.iter().all(|name| name.starts_with("heap.")));
    }
}

fn growth_and_the_peak_get_files() {
    let folder = Folder::new();
    let variables = [
        ("BANDITALLOC_PROFILE", &*folder.file("h.pb.gz")),
        ("BANDITALLOC_PROFILE_INTERVAL", "16K"),
        ("BANDITALLOC_PROFILE_GROWTH", "20M"),
        ("BANDITALLOC_PROFILE_PEAK", "on"),
    ];
    assert_eq!(crate::probe::rerun("rise_and_fall", variables), "");
    let expected = [
        ("h.0001.pb.gz", [20.0, 0.0]),
        ("h.0002.pb.gz", [40.0, 0.0]),
        ("h.0003.pb.gz", [50.0, 20.0]),
        ("h.pb.gz", [20.0, 0.0]),
        ("h.peak.pb.gz", [50.0, 20.0]),
    ];
    assert_eq!(folder.names(), expected.map(|(name, _)| name));
    for (name, mib) in expected {
        assert_holds(&folder.file(name), mib);
    }
}

fn the_peak_is_written_while_the_program_runs() {
    let folder = Folder::new();
    // SAFETY: there is no other thread yet.
    unsafe { env::set_var("BANDITALLOC_PROFILE", folder.file("h")) };
    banditalloc::configure(|config| config.profile_interval = Some(16 << 10));
    drop(hold_second(100));
    banditalloc::reset_peak();
    let held = hold_first(10);
    banditalloc::configure(|config| config.profile_peak = true);
    drop((hold_second(30), held));
    eventually("it is written", || folder.names() == ["h.peak"]);
    assert_holds(&folder.file("h.peak"), [10.0, 30.0]);
    banditalloc::profile::write_peak(fs::File::create(folder.file("own")).unwrap()).unwrap();
    assert_holds(&folder.file("own"), [10.0, 30.0]);
}

/// Leaves one writer at work and one waiting. No other thread may be running.
#[cfg(target_os = "linux")]
fn start_writers(folder: &Folder) {
    // SAFETY: there is no other thread.
    unsafe { env::set_var("BANDITALLOC_PROFILE", folder.file("h")) };
    banditalloc::configure(|config| {
        config.background = false;
        config.profile_interval = Some(16 << 10);
        config.profile_growth = Some(20 * MIB);
        config.profile_peak = true;
    });
    drop(hold_second(30));
}

#[cfg(all(feature = "follow-privileges", stand_ins))]
fn no_writer_outlasts_a_change_of_privileges() {
    for option in [libc::PR_SET_KEEPCAPS, libc::PR_SET_NO_NEW_PRIVS] {
        let prctl = |option, value: usize| {
            // SAFETY: the options take plain values.
            unsafe { libc::prctl(option, value, 0usize, 0usize, 0usize) }
        };
        if option == libc::PR_SET_NO_NEW_PRIVS && prctl(libc::PR_GET_NO_NEW_PRIVS, 0) == 1 {
            // Every thread has inherited it.
            continue;
        }
        let folder = Folder::new();
        crate::probe::in_fork(|| {
            start_writers(&folder);
            assert_eq!((prctl(option, 1), crate::linux::tasks().len()), (0, 1));
        });
        assert_eq!(folder.names(), ["h.0001", "h.peak"]);
    }
}

/// Runs `job` as the only thread of a child, which has to end with it. The last thread runs the exit
/// handlers, and a writer has none of the program's files.
#[cfg(target_os = "linux")]
fn as_last_thread(job: impl FnOnce() + Send) {
    extern "C" fn at_exit() {
        // SAFETY: the calls take plain values.
        unsafe { libc::_exit((libc::fcntl(libc::STDERR_FILENO, libc::F_GETFD) < 0).into()) };
    }
    // SAFETY: the child's only thread returns, which ends the child. The status is writable.
    let fork = || unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            // Our own threads block every other signal.
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            libc::atexit(at_exit);
            job();
        } else {
            eventually("the child ends", || {
                libc::waitpid(child, &mut status, libc::WNOHANG) == child
            });
        }
        status
    };
    assert_eq!(thread::scope(|scope| scope.spawn(fork).join().unwrap()), 0);
}

#[cfg(target_os = "linux")]
fn no_writer_outlasts_the_last_thread() {
    let folder = Folder::new();
    as_last_thread(|| start_writers(&folder));
    assert_eq!(folder.names(), ["h.0001", "h.peak"]);
}

#[cfg(target_os = "linux")]
fn no_writer_starts_once_the_last_thread_has_left() {
    extern "C" fn destructor(_: *mut libc::c_void) {
        std::mem::forget(hold_second(100));
    }
    let folder = Folder::new();
    as_last_thread(|| {
        start_writers(&folder);
        banditalloc::configure(|config| config.background = true);
        let mut key = 0;
        // SAFETY: the destructor ignores the value. Its key is newer than ours, so it runs later.
        unsafe {
            assert_eq!(libc::pthread_key_create(&mut key, Some(destructor)), 0);
            libc::pthread_setspecific(key, std::ptr::dangling());
        }
    });
    assert_eq!(folder.names(), ["h.0001", "h.peak"]);
}

fn a_refusal_is_profiled_before_any_thread_aborts() {
    if banditalloc::config().limit.is_some() {
        let _held = hold_second(40);
        thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(leak_until_refused)));
    }
    let folder = Folder::new();
    let variables = [
        ("BANDITALLOC_PROFILE", &*folder.file("h.pb.gz")),
        ("BANDITALLOC_LIMIT", "64M"),
    ];
    let output = rerun_to_its_end("a_refusal_is_profiled_before_any_thread_aborts", variables);
    assert!(
        !output.status.success() && folder.names() == ["h.limit.pb.gz"],
        "{output:?}"
    );
    let table = top(&[Path::new(&folder.file("h.limit.pb.gz"))], "inuse_space");
    assert_below!(39.0, charged_to(&table, "hold_second"));
    assert_below!(5.0, charged_to(&table, "leak_until_refused"));
}

#[cfg(target_os = "linux")]
fn a_stripped_program_is_resolved_with_its_original() {
    let (folder, original) = (Folder::new(), env::current_exe().unwrap());
    let (stripped, file) = (folder.file("stripped"), folder.file("h"));
    let succeeds = |command: &mut Command| assert!(command.status().unwrap().success());
    succeeds(Command::new("strip").args(["-o", &stripped]).arg(&original));
    let variables = [
        ("BANDITALLOC_PROFILE", &*file),
        ("BANDITALLOC_PROFILE_INTERVAL", "16K"),
    ];
    succeeds(
        Command::new(stripped)
            .args(["--scenario", "rise_and_fall"])
            .envs(variables),
    );
    let table = top(&[&original, Path::new(&file)], "inuse_space");
    let notes = Command::new("readelf")
        .arg("-n")
        .arg(&original)
        .output()
        .unwrap();
    let notes = String::from_utf8(notes.stdout).unwrap();
    let build_id = notes
        .lines()
        .find_map(|line| line.trim().strip_prefix("Build ID: "));
    assert!(table.contains(build_id.unwrap_or_default()), "{table}");
    let row = table.lines().find(|row| row.contains("hold_first"));
    let cumulative = row.and_then(|row| row.split_whitespace().nth(3)?.strip_suffix('B'));
    assert_below!(
        16 * MIB,
        cumulative.expect(&table).parse::<usize>().unwrap()
    );
    assert!(!table.contains("of_current_stack"), "{table}");
}
