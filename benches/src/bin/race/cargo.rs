//! Calls to cargo.

use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

/// The directory of this package.
pub const PACKAGE_DIR: &str = env!("CARGO_MANIFEST_DIR");

/// The target directory that this runner was built into.
pub fn target_dir() -> Result<PathBuf> {
    let runner = env::current_exe()?;
    let dir = runner
        .ancestors()
        .nth(2)
        .context("the runner is not in a target directory")?;
    Ok(dir.into())
}

/// Builds these binaries of this package, with the features that the runner has.
pub fn build(binaries: &[String], profile: &str, target_dir: &Path) -> Result<()> {
    let mut cargo = build_command(Path::new(PACKAGE_DIR), profile, target_dir);
    cargo.args(binaries.iter().flat_map(|binary| ["--bin", binary]));
    if cfg!(feature = "all-peers") {
        cargo.args(["--features", "all-peers"]);
    } else if cfg!(feature = "jemalloc") {
        cargo.args(["--features", "jemalloc"]);
    }
    output(cargo).map(drop)
}

/// A `cargo build` of the package in `dir`.
pub fn build_command(dir: &Path, profile: &str, target_dir: &Path) -> Command {
    let mut cargo = command("build", dir);
    cargo.args(["--profile", profile, "--target-dir"]);
    cargo.arg(target_dir);
    cargo
}

/// Makes `dir` a package that resolves to the same versions as this workspace.
pub fn write_package(dir: &Path, manifest: &str) -> Result<()> {
    fs::create_dir_all(dir)?;
    fs::write(dir.join("Cargo.toml"), manifest)?;
    let lock = Path::new(PACKAGE_DIR).with_file_name("Cargo.lock");
    fs::copy(lock, dir.join("Cargo.lock"))?;
    Ok(())
}

/// The `cargo metadata` output of the package in `dir`, for this platform alone.
pub fn metadata(dir: &Path) -> Result<String> {
    let mut cargo = command("metadata", dir);
    cargo.args([
        "--quiet",
        "--format-version",
        "1",
        "--filter-platform",
        "host-tuple",
    ]);
    output(cargo)
}

fn command(verb: &str, package_dir: &Path) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(PACKAGE_DIR).arg(verb);
    cargo
        .arg("--manifest-path")
        .arg(package_dir.join("Cargo.toml"));
    cargo
}

/// What `command` prints. Its errors go to ours.
pub fn output(mut command: Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot start {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(String::from_utf8(output.stdout)?)
}
