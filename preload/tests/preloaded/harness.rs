//! Builds the library and the C and C++ programs, and runs one with the other.
//!
//! For another processor, `PRELOAD_LIBRARY` names a library that is built already, `CC` and `CXX`
//! name compilers, and `QEMU` is the emulator's command.

use libtest_mimic::Trial;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{LazyLock, OnceLock};
use std::{env, fs};

pub const PACKAGE: &str = env!("CARGO_MANIFEST_DIR");

pub static SCRATCH: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("preloaded");
    fs::create_dir_all(&dir).unwrap();
    dir
});

/// The release build, which is what people preload.
pub static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(library) = env::var_os("PRELOAD_LIBRARY") {
        return library.into();
    }
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--release", "--target-dir"]);
    succeed(cargo.arg(&target).current_dir(PACKAGE));
    target.join("release/libbanditalloc_preload.so")
});

pub fn is_emulated() -> bool {
    env::var_os("QEMU").is_some()
}

pub fn trial(name: impl Into<String>, run: impl FnOnce() + Send + 'static) -> Trial {
    Trial::test(name, || {
        run();
        Ok(())
    })
}

#[track_caller]
pub fn succeed(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    let status = output.status;
    assert!(status.success(), "{command:?}: {status}\n{stderr}");
    output
}

/// A file of `programs/`, compiled on first use.
pub struct Program {
    source: &'static str,
    flags: &'static [&'static str],
    binary: OnceLock<PathBuf>,
}

impl Program {
    pub const fn new(source: &'static str, flags: &'static [&'static str]) -> Self {
        let binary = OnceLock::new();
        Self {
            source,
            flags,
            binary,
        }
    }

    pub fn binary(&self) -> &Path {
        self.binary.get_or_init(|| {
            let compiler = match self.source.ends_with(".c") {
                true => env::var("CC").unwrap_or("cc".into()),
                false => env::var("CXX").unwrap_or("c++".into()),
            };
            let binary = SCRATCH.join(format!(
                "{}{}.out",
                self.source,
                self.flags.concat().replace(',', "")
            ));
            // The programs break the rules on purpose, and no call may be optimised away.
            let mut compiler = Command::new(compiler);
            compiler.current_dir(Path::new(PACKAGE).join("tests/preloaded/programs"));
            compiler.args(["-w", "-fno-builtin", "-fPIC", "-pthread", self.source]);
            succeed(compiler.args(self.flags).arg("-o").arg(&binary));
            binary
        })
    }

    /// Runs `scenario` on the C library's allocator.
    pub fn plain(&self, scenario: &str) -> Command {
        let qemu = env::var("QEMU").unwrap_or_default();
        let mut words = Vec::from_iter(qemu.split_whitespace().map(Path::new));
        words.extend([self.binary(), Path::new(scenario)]);
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        command
    }

    pub fn preloaded(&self, scenario: &str) -> Command {
        self.preloaded_before(Path::new(""), scenario)
    }

    /// Preloads another library too.
    pub fn preloaded_before(&self, other: &Path, scenario: &str) -> Command {
        let libraries = format!("{}:{}", LIBRARY.display(), other.display());
        let mut command = self.plain(scenario);
        match is_emulated() {
            true => command.env("QEMU_SET_ENV", format!("LD_PRELOAD={libraries}")),
            false => command.env("LD_PRELOAD", libraries),
        };
        command
    }
}
