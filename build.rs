//! Names the two conditions on the target that the code and its tests ask about.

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
    let initial_exec = native
        && env::var("CARGO_FEATURE_INITIAL_EXEC").is_ok()
        && is("TARGET_OS", &["linux"])
        && is("TARGET_ARCH", &["x86_64", "aarch64"]);
    println!("cargo::rerun-if-changed=build.rs");
    for (name, holds) in [("native", native), ("initial_exec", initial_exec)] {
        println!("cargo::rustc-check-cfg=cfg({name})");
        if holds {
            println!("cargo::rustc-cfg={name}");
        }
    }
}
