//! The trials of C++'s `new` and `delete`.

use crate::harness::{Program, succeed, trial};
use libtest_mimic::Trial;

static OPERATORS: Program = Program::new("operators.cpp", &["-std=c++17"]);
static REPLACED: Program = Program::new("operators.cpp", &["-std=c++17", "-DREPLACES"]);
static HOST: Program = Program::new("host.c", &["-ldl"]);
static PLUGIN: Program = Program::new("plugin.cpp", &["-shared", "-std=c++17"]);

pub fn all() -> Vec<Trial> {
    let like_glibc = [
        (&OPERATORS, "every_form_allocates_and_frees"),
        (&OPERATORS, "failure_calls_the_handler_and_throws"),
        (&REPLACED, "failure_calls_the_handler_and_throws"),
        (&REPLACED, "the_other_forms_call_the_replacements"),
    ];
    let mut all = Vec::from(like_glibc.map(|(program, name)| {
        let replaced = std::ptr::eq(program, &REPLACED).then_some("with_its_own_new::");
        trial(format!("{}{name}", replaced.unwrap_or("")), || {
            succeed(&mut program.plain(name));
            succeed(&mut program.preloaded(name));
        })
    }));
    let name = "a_plugin_with_its_own_runtime_gets_bad_alloc";
    all.push(trial(name, || {
        succeed(&mut HOST.preloaded(PLUGIN.binary().to_str().unwrap()));
    }));
    all
}
