//! The libraries that race.

use crate::options::Options;
use crate::programs::{LIBRARY_VARIABLE, PACKAGE_DIR, output};
use anyhow::{Context, Result, ensure};
use serde::Serialize;
use std::collections::BTreeMap;
use std::path::{self, Path, PathBuf};
use std::process::Command;
use std::{env, fs};

pub const BASELINES: [&str; 1] = ["mimalloc"];

/// Those of mimalloc's own release build of a shared library.
const MIMALLOC_FLAGS: &str = "-O3 -shared -fPIC -pthread -fvisibility=hidden -fno-builtin-malloc \
    -ftls-model=initial-exec -DNDEBUG -DMI_BUILD_RELEASE -DMI_MALLOC_OVERRIDE -DMI_SHARED_LIB \
    -DMI_SHARED_LIB_EXPORT";

/// One column of the race: this binary, told by its environment which library to preload.
#[derive(Clone, Serialize)]
pub struct Contestant {
    pub label: String,
    pub binary: PathBuf,
    pub env: BTreeMap<String, String>,
}

/// Builds our library, and mimalloc from the source that the Rust race uses.
pub fn build(target_dir: &Path, dir: &Path) -> Result<()> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--release", "-p", "banditalloc-preload"]);
    output((cargo.arg("--target-dir").arg(target_dir)).current_dir(PACKAGE_DIR))?;
    let include = Path::new(env!("MIMALLOC_INCLUDE_DIR"));
    let mut compiler = Command::new("cc");
    compiler
        .args(MIMALLOC_FLAGS.split(' '))
        .arg("-I")
        .arg(include);
    compiler.arg(include.with_file_name("src/static.c"));
    output(compiler.arg("-o").arg(dir.join("libmimalloc.so"))).map(drop)
}

pub fn assemble(options: &Options, target_dir: &Path, dir: &Path) -> Result<Vec<Contestant>> {
    let installed = PathBuf::from(format!("/usr/lib/{}-linux-gnu", env::consts::ARCH));
    let ours = target_dir.join("release/libbanditalloc_preload.so");
    let copy = dir.join("libcontrol.so");
    fs::copy(&ours, &copy).with_context(|| format!("cannot copy {}", ours.display()))?;
    let mut libraries: Vec<(String, PathBuf)> = vec![
        ("banditalloc".into(), ours),
        ("control".into(), copy),
        ("mimalloc".into(), dir.join("libmimalloc.so")),
        ("jemalloc".into(), installed.join("libjemalloc.so.2")),
        (
            "tcmalloc".into(),
            installed.join("libtcmalloc_minimal.so.4"),
        ),
        ("glibc".into(), PathBuf::new()),
    ];
    for label in &options.allocators {
        let is_known = libraries.iter().any(|(each, _)| each == label);
        ensure!(is_known, "no library is labelled `{label}`");
    }
    if !options.allocators.is_empty() {
        libraries.retain(|(label, _)| options.allocators.contains(label));
    }
    for extra in &options.extra {
        let label = extra.file_stem().unwrap_or_default().to_string_lossy();
        libraries.push((label.into_owned(), path::absolute(extra)?));
    }
    let contestant = |(label, library): (String, PathBuf)| {
        // The loader would only warn, and run the program on glibc's malloc.
        ensure!(
            label == "glibc" || library.is_file(),
            "`{label}` has no library at {} (Debian's packages are libjemalloc2 and \
             libtcmalloc-minimal4)",
            library.display()
        );
        let env = [(LIBRARY_VARIABLE.into(), library.display().to_string())].into();
        let binary = env::current_exe()?;
        Ok(Contestant { label, binary, env })
    };
    libraries.into_iter().map(contestant).collect()
}
