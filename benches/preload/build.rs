//! Tells the runner where mimalloc's source is.

fn main() {
    let include = std::env::var("DEP_MIMALLOC_INCLUDE_DIR").expect("libmimalloc-sys sets this");
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-env=MIMALLOC_INCLUDE_DIR={include}");
}
