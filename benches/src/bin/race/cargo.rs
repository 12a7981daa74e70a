//! Calls to cargo.

use anyhow::{Context, Result, ensure};
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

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
    let mut cargo = command("build", Path::new(PACKAGE_DIR));
    cargo
        .args(["--profile", profile, "--target-dir"])
        .arg(target_dir);
    cargo.args(binaries.iter().flat_map(|binary| ["--bin", binary]));
    if cfg!(feature = "all-peers") {
        cargo.args(["--features", "all-peers"]);
    }
    output(cargo).map(drop)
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

fn output(mut cargo: Command) -> Result<String> {
    let output = cargo
        .stderr(Stdio::inherit())
        .output()
        .context("cannot start cargo")?;
    ensure!(output.status.success(), "{cargo:?} failed");
    Ok(String::from_utf8(output.stdout)?)
}
