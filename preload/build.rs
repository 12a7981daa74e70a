//! Has the loader run this library's constructor before all others.

use std::env;

fn main() {
    let cfg = |name: &str| env::var(format!("CARGO_CFG_TARGET_{name}")).unwrap_or_default();
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(supported)");
    match (
        &*cfg("OS"),
        &*cfg("ENV"),
        &*cfg("ARCH"),
        &*cfg("POINTER_WIDTH"),
    ) {
        ("linux", "gnu", "x86_64" | "aarch64", "64") => {
            println!("cargo::rustc-cfg=supported");
            println!("cargo::rustc-link-arg-cdylib=-Wl,-z,initfirst");
        }
        // Not an error, so that the whole workspace builds everywhere.
        _ => println!(
            "cargo::warning=this library is empty: it needs Linux with glibc, on x86-64 or aarch64"
        ),
    }
}
