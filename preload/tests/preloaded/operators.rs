//! The trials of C++'s `new` and `delete`.

use crate::harness::{Program, succeed, trial};
use libtest_mimic::Trial;
use std::env;
use std::process::Command;

macro_rules! operators {
    (libcxx $(, $flag:literal)*) => {
        // GCC's <new> serves for LLVM's runtime too, so no second compiler is needed.
        operators!($($flag,)* "-nodefaultlibs", "-l:libc++.so.1", "-l:libc++abi.so.1", "-lc", "-lgcc_s")
    };
    ($($flag:literal),*) => { Program::new("operators.cpp", &["-std=c++17", $($flag),*]) };
}

static PROGRAM: Program = operators!();
static OWN_NEW: Program = operators!("-DREPLACES");
static POSITION_DEPENDENT: Program = operators!("-fno-PIC", "-no-pie", "-Wl,-z,lazy");
static LIBCXX: Program = operators!(libcxx);
static PLUGIN: Program = operators!("-shared");
static STATIC_PLUGIN: Program = operators!("-shared", "-static-libstdc++");
static OWN_UNWINDER: Program = operators!("-shared", "-static-libstdc++", "-static-libgcc");
static OLD_HASH: Program = operators!("-shared", "-static-libstdc++", "-Wl,--hash-style=sysv");
static HIDDEN: Program = operators!("-shared", "-static-libstdc++", "-Wl,--exclude-libs,ALL");
static HALF_HIDDEN: Program = operators!(
    "-shared",
    "-static-libstdc++",
    "-Wl,--version-script=only_operators.map"
);
static LIBCXX_PLUGIN: Program = operators!(libcxx, "-shared");
static HOST: Program = Program::new("host.c", &["-ldl"]);
static RIVAL: Program = Program::new("rival.cpp", &["-shared"]);

/// The first two pass without the library too, and the next two need its limit.
const FAILURES: [&str; 5] = [
    "failure_calls_the_handler_and_throws",
    "the_handler_may_throw",
    "the_handler_may_make_room",
    "failure_needs_no_memory",
    "absurd_requests_fail",
];
const LIMIT: (&str, &str) = ("BANDITALLOC_LIMIT", "64M");

/// Every function that another form must call if the program replaces it.
const CALLED: &str = "malloc aligned_alloc free _Znwm _Znam _ZdlPv _ZdaPv _ZnwmSt11align_val_t \
    _ZnamSt11align_val_t _ZdlPvSt11align_val_t _ZdaPvSt11align_val_t";

pub fn all() -> Vec<Trial> {
    let mut all = Vec::new();
    for (program, name) in [
        (&PROGRAM, "every_form_allocates_and_frees"),
        (&PROGRAM, "a_wrong_size_does_no_harm"),
        (&OWN_NEW, "the_other_forms_call_the_replacements"),
    ] {
        all.push(trial(format!("operators::{name}"), || {
            succeed(&mut program.plain(name));
            succeed(&mut program.preloaded(name));
        }));
    }
    all.extend(CALLED.split(' ').map(forms_reach_a_replacement));
    all.extend(failures("libstdc++", &PROGRAM, &[], &FAILURES));
    all.extend(failures("own_new", &OWN_NEW, &[], &FAILURES));
    all.extend(failures("plugin", &HOST, &[&PLUGIN], &FAILURES));
    all.extend(failures(
        "static_plugin",
        &HOST,
        &[&STATIC_PLUGIN],
        &FAILURES,
    ));
    // Its own operators serve it, and only their calls of `malloc` come to us.
    all.extend(failures(
        "hidden_runtime",
        &HOST,
        &[&HIDDEN],
        &FAILURES[..4],
    ));
    // Its handler is called, but can only give up.
    let hopeless = [0, 1, 3, 4].map(|index| FAILURES[index]);
    all.extend(failures(
        "half_hidden_runtime",
        &HOST,
        &[&HALF_HIDDEN],
        &hopeless,
    ));
    let several = [&STATIC_PLUGIN, &OWN_UNWINDER, &OLD_HASH, &PLUGIN];
    all.extend(failures("several_plugins", &HOST, &several, &FAILURES));
    let can_link = has_libcxx();
    let llvm = [
        failures("libc++", &LIBCXX, &[], &FAILURES),
        failures(
            "libc++_plugin",
            &HOST,
            &[&STATIC_PLUGIN, &LIBCXX_PLUGIN],
            &FAILURES,
        ),
    ];
    all.extend((llvm.into_iter().flatten()).map(|trial| trial.with_ignored_flag(!can_link)));
    all.extend([
        trial(
            "operators::a_caller_may_leave_no_frame",
            a_caller_may_leave_no_frame,
        ),
        trial(
            "operators::no_block_comes_from_a_rival",
            no_block_comes_from_a_rival,
        ),
        trial(
            "operators::nothing_is_forwarded_needlessly",
            nothing_is_forwarded_needlessly,
        ),
    ]);
    all
}

fn has_libcxx() -> bool {
    let mut compiler = Command::new(env::var("CXX").unwrap_or("c++".into()));
    let output = compiler.arg("-print-file-name=libc++.so.1").output();
    output.is_ok_and(|output| output.stdout.starts_with(b"/"))
}

fn failures(
    group: &str,
    program: &'static Program,
    plugins: &[&'static Program],
    scenarios: &[&'static str],
) -> Vec<Trial> {
    Vec::from_iter(scenarios.iter().map(|&name| {
        let plugins = plugins.to_vec();
        trial(format!("operators::{group}::{name}"), move || {
            let plugins = Vec::from_iter(plugins.iter().map(|plugin| plugin.binary()));
            if FAILURES[..2].contains(&name) {
                succeed(program.plain(name).args(&plugins));
            }
            let limit = FAILURES[2..4].contains(&name).then_some(LIMIT);
            succeed(program.preloaded(name).args(&plugins).envs(limit));
        })
    }))
}

/// The C++ runtime's own operators show which forms those are.
fn forms_reach_a_replacement(symbol: &'static str) -> Trial {
    trial(format!("operators::forms_reach::{symbol}"), move || {
        let flags = vec!["-std=c++17", format!("-DREPLACED={symbol}").leak()];
        let program = Program::new("replaces_one.cpp", flags.leak());
        let [expected, reached] = [program.plain(""), program.preloaded("")]
            .map(|mut command| String::from_utf8(succeed(&mut command).stdout).unwrap());
        assert!(expected.lines().count() > 1);
        assert_eq!(reached, expected);
    })
}

fn a_caller_may_leave_no_frame() {
    for plugin in [&PLUGIN, &STATIC_PLUGIN] {
        succeed(HOST.preloaded("ends_with_new").arg(plugin.binary()));
    }
}

fn no_block_comes_from_a_rival() {
    let mut command = PROGRAM.preloaded_before(RIVAL.binary(), "the_handler_may_make_room");
    succeed(command.envs([LIMIT]));
}

/// The loader binds the program's stub at its first call, and a forwarding `new` would make that.
fn nothing_is_forwarded_needlessly() {
    let mut command = POSITION_DEPENDENT.preloaded("aligned_new_beside_a_stub");
    let log = String::from_utf8(succeed(command.env("LD_DEBUG", "bindings")).stderr).unwrap();
    let program = POSITION_DEPENDENT.binary().display();
    let has = |text: String| {
        (log.lines()).any(|line| line.contains(&text) && line.contains("`aligned_alloc'"))
    };
    assert!(has(format!(" to {program} ")), "there is no stub");
    assert!(!has(format!("binding file {program} ")));
}
