//! Names the conditions on the target that the code and its tests ask about.

use std::env;

fn main() {
    let cfg = |name: &str| env::var(format!("CARGO_CFG_{name}"));
    let is = |name: &str, wanted: &[&str]| {
        cfg(name).is_ok_and(|values| values.split(',').any(|value| wanted.contains(&value)))
    };
    // The excluded kinds of Linux have other system calls for time.
    let native = is("TARGET_OS", &["linux", "macos", "windows"])
        && is("TARGET_HAS_ATOMIC", &["64"])
        && !is("TARGET_ARCH", &["riscv32", "wasm32"])
        && !is("TARGET_ABI", &["x32", "ilp32", "uwp"])
        && cfg("MIRI").is_err();
    let has = |feature: &str| env::var(format!("CARGO_FEATURE_{feature}")).is_ok();
    let has_assembly =
        native && is("TARGET_OS", &["linux"]) && is("TARGET_ARCH", &["x86_64", "aarch64"]);
    let initial_exec = has_assembly && has("INITIAL_EXEC");
    let stand_ins = has_assembly && (has("FOLLOW_PRIVILEGES") || has("MALLOC"));
    println!("cargo::rerun-if-changed=build.rs");
    for (name, holds) in [
        ("native", native),
        ("initial_exec", initial_exec),
        ("stand_ins", stand_ins),
    ] {
        println!("cargo::rustc-check-cfg=cfg({name})");
        if holds {
            println!("cargo::rustc-cfg={name}");
        }
    }
}
