//! What each program is run with, and what must come of it.

use crate::harness::{LIBRARY, PACKAGE, Program, SCRATCH, is_emulated, succeed, trial};
use libtest_mimic::Trial;
use std::collections::BTreeSet;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::{fs, path::Path};

static CONTRACT: Program = Program::new("contract.c", &[]);
static PROCESS: Program = Program::new("process.c", &["-ldl"]);
static NEIGHBOURS: Program = Program::new("neighbours.c", &[]);
static DAEMON: Program = Program::new("daemon.c", &["-ldl", "-lrt"]);
static LOCAL: Program = Program::new("local.c", &["-shared"]);
static OWN_MALLOC: Program = Program::new("own_malloc.c", &[]);
static FIRST: Program = Program::new("first.c", &["-shared", "-Wl,-z,initfirst", "-ldl"]);
static PLUGIN: Program = Program::new("plugin.cpp", &["-shared"]);

const C_SYMBOLS: &str = "malloc free calloc realloc reallocarray posix_memalign aligned_alloc \
    memalign valloc pvalloc malloc_usable_size malloc_trim free_sized free_aligned_sized cfree \
    __libc_malloc __libc_calloc __libc_realloc __libc_memalign __libc_valloc __libc_pvalloc \
    __libc_free prctl capset unshare setns syscall";

macro_rules! trials {
    ($($run:ident),* $(,)?) => { [$(trial(stringify!($run), $run)),*] };
}

pub fn all() -> Vec<Trial> {
    let like_glibc = [
        "every_size_is_aligned_usable_and_zeroed",
        "aligned_blocks_can_be_resized_and_freed",
        "realloc_keeps_contents",
        "zero_sizes_and_null",
        "impossible_requests_give_null_and_an_error",
    ];
    let like_glibc = like_glibc.map(|name| {
        trial(name, || {
            succeed(&mut CONTRACT.plain(name));
            succeed(&mut CONTRACT.preloaded(name));
        })
    });
    let alone = |program: &'static Program, name: &'static str| {
        trial(name, || _ = succeed(&mut program.preloaded(name)))
    };
    let mut all = Vec::from(like_glibc);
    all.extend([
        alone(&PROCESS, "sized_frees_free"),
        alone(&PROCESS, "growth_in_small_steps_copies_linearly"),
        alone(&OWN_MALLOC, "functions_that_it_lacks_call_its_own"),
    ]);
    all.extend(trials![
        every_function_and_operator_is_exported,
        thread_locals_are_initial_exec,
        malloc_works_before_constructors,
        malloc_works_before_the_librarys_own_constructor,
        malloc_works_from_tls_set_up,
        foreign_pointers_are_diagnosed,
        a_failed_new_without_a_runtime_is_diagnosed,
    ]);
    // An emulator has memory, threads and system calls of its own.
    let unless_emulated = [
        alone(&PROCESS, "threads_and_forks_leave_nothing_behind"),
        alone(&PROCESS, "a_full_address_space_refuses_all_but_shrinking"),
        alone(&PROCESS, "memory_goes_back_on_request_and_in_time"),
        alone(&NEIGHBOURS, "forks_pass_threads_that_are_inside_stdio"),
        alone(&NEIGHBOURS, "a_wrapper_of_open_may_allocate"),
        alone(&NEIGHBOURS, "a_vfork_child_leaves_the_thread_to_its_parent"),
        alone(&DAEMON, "landlock_gets_a_new_thread"),
        alone(&DAEMON, "a_signal_handler_forks"),
        alone(&DAEMON, "the_earliest_fork_handlers_may_take_a_lock"),
    ];
    let unless_emulated = (unless_emulated.into_iter()).chain(trials![
        failing_system_calls_change_neither_errno_nor_contents,
        the_thread_starts_after_a_large_dlopen,
    ]);
    all.extend(unless_emulated.map(|trial| trial.with_ignored_flag(is_emulated())));
    for name in [
        "root_is_dropped",
        "namespaces_are_entered",
        "a_pid_namespace_gets_the_thread",
    ] {
        let mut command = Command::new("unshare");
        let has_rights = command.args(["-m", "unshare", "-U", "true"]).output();
        let can_run = !is_emulated() && has_rights.is_ok_and(|output| output.status.success());
        let run = move || {
            succeed(&mut DAEMON.preloaded(name));
            succeed(DAEMON.preloaded(name).arg("by_number"));
        };
        all.push(trial(name, run).with_ignored_flag(!can_run));
    }
    let [traced] = trials![the_docs_list_every_system_call];
    let can_trace = !is_emulated() && Command::new("strace").arg("-V").output().is_ok();
    all.push(traced.with_ignored_flag(!can_trace));
    all
}

fn every_function_and_operator_is_exported() {
    let mut operators = Vec::new();
    for aligned in ["", "St11align_val_t"] {
        for form in ["_Znwm", "_Znam", "_ZdlPv", "_ZdaPv"] {
            operators.extend(["", "RKSt9nothrow_t"].map(|tag| format!("{form}{aligned}{tag}")));
        }
        operators.extend(["_ZdlPvm", "_ZdaPvm"].map(|sized| format!("{sized}{aligned}")));
    }
    let mut command = PROCESS.preloaded("each_symbol_is_ours");
    succeed(command.args(C_SYMBOLS.split(' ')).args(operators));
}

fn thread_locals_are_initial_exec() {
    let mut readelf = Command::new("readelf");
    let output = succeed(
        readelf
            .args(["-W", "--relocs", "--dyn-syms"])
            .arg(&*LIBRARY),
    );
    let listing = String::from_utf8(output.stdout).unwrap();
    assert!(listing.contains("R_X86_64_TPOFF64") || listing.contains("R_AARCH64_TLS_TPREL"));
    assert!(!listing.contains("__tls_get_addr"));
}

/// The settings are read at that time too.
fn malloc_works_before_constructors() {
    let mut command = PROCESS.preloaded("malloc_works_before_constructors");
    let output = succeed(command.env("BANDITALLOC_STATS", "1"));
    assert!(output.stderr.starts_with(b"banditalloc statistics\n"));
}

/// The loader runs only one library first: the last one that asks for it.
fn malloc_works_before_the_librarys_own_constructor() {
    let mut command = PROCESS.preloaded_before(FIRST.binary(), "sized_frees_free");
    let output = succeed(command.env("BANDITALLOC_ARM", "bad"));
    let stderr = String::from_utf8(output.stderr).unwrap();
    // The complaint marks the moment of set-up.
    assert!(
        stderr.starts_with("first\nbanditalloc: BANDITALLOC_ARM"),
        "{stderr}"
    );
    assert!(stderr.ends_with("done\n"), "{stderr}");
}

fn malloc_works_from_tls_set_up() {
    let copies = (0..120).map(|number| {
        let copy = SCRATCH.join(format!("plugin-{number}.so"));
        fs::copy(PLUGIN.binary(), &copy).unwrap();
        copy
    });
    succeed((PROCESS.preloaded("malloc_works_from_tls_set_up")).args(copies));
}

fn the_thread_starts_after_a_large_dlopen() {
    let copies = (0..80).map(|number| {
        let copy = SCRATCH.join(format!("local-{number}.so"));
        fs::copy(LOCAL.binary(), &copy).unwrap();
        copy
    });
    let (mut linker, library) = (Command::new("cc"), SCRATCH.join("many.so"));
    linker.args(["-shared", "-Wl,--no-as-needed"]).args(copies);
    succeed(linker.arg("-o").arg(&library));
    succeed((DAEMON.preloaded("the_thread_starts_after_a_large_dlopen")).arg(library));
}

fn foreign_pointers_are_diagnosed() {
    for function in ["free", "realloc", "malloc_usable_size"] {
        for kind in ["0", "1", "2", "3", "4", "5"] {
            let mut command = PROCESS.preloaded("passes_a_foreign_pointer");
            command.current_dir(&*SCRATCH).args([function, kind]);
            let output = command.output().unwrap();
            let is_diagnosed = (output.stderr).starts_with(b"banditalloc: a pointer did not come");
            let is_aborted = output.status.signal() == Some(libc::SIGABRT);
            assert!(is_diagnosed && is_aborted, "{command:?}: {output:?}");
        }
    }
}

fn a_failed_new_without_a_runtime_is_diagnosed() {
    let mut command = PROCESS.preloaded("calls_new_without_a_runtime");
    let output = command.current_dir(&*SCRATCH).output().unwrap();
    let is_diagnosed = (output.stderr).starts_with(b"null\nbanditalloc: out of memory, and no C++");
    let is_aborted = output.status.signal() == Some(libc::SIGABRT);
    assert!(is_diagnosed && is_aborted, "{output:?}");
}

fn failing_system_calls_change_neither_errno_nor_contents() {
    let all = "madvise mremap munmap clone clone3";
    for calls in ["madvise", "mremap", "clone clone3", all] {
        let mut command =
            PROCESS.preloaded("failing_system_calls_change_neither_errno_nor_contents");
        succeed((command.env("BANDITALLOC_PURGE_MS", "0")).args(calls.split(' ')));
    }
}

fn the_docs_list_every_system_call() {
    let log = SCRATCH.join("strace.log");
    let mut strace = Command::new("strace");
    strace.args(["-f", "-E", "BANDITALLOC_PURGE_MS=0", "-E"]);
    strace.arg(format!("LD_PRELOAD={}", LIBRARY.display()));
    strace.arg("-o").arg(&log).arg(PROCESS.binary());
    succeed(strace.arg("uses_every_kind_of_system_call"));
    let log = fs::read_to_string(log).unwrap();
    let calls = (log.lines()).filter_map(|line| line.split_whitespace().nth(1)?.split_once('('));
    let calls = Vec::from_iter(calls.map(|(name, _)| name));
    let between_marks = calls.split(|&name| name == "getppid").nth(1).unwrap();
    let used = BTreeSet::from_iter(between_marks);
    assert!(used.contains(&&"madvise") && used.contains(&&"futex"));
    let docs = fs::read_to_string(Path::new(PACKAGE).join("../docs/malloc.md")).unwrap();
    let table = docs.split("## System calls").nth(1).unwrap();
    let listed = String::from_iter(table.lines().filter_map(|row| row.split('|').nth(1)));
    let is_missing = |name: &&&str| !listed.contains(&format!("`{name}`"));
    assert_eq!(
        Vec::from_iter(used.into_iter().filter(is_missing)),
        [&""; 0]
    );
}
