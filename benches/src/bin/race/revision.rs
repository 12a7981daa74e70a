//! Builds today's workloads against the library as it was at a git revision.

use crate::cargo::{self, PACKAGE_DIR};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::fs;
use std::path::Path;
use std::process::Command;

/// The library at one commit.
pub struct Revision {
    commit: String,
}

impl Revision {
    /// The commit that `name` stands for in this repository.
    pub fn find(name: &str) -> Result<Self> {
        let commit = format!("{name}^{{commit}}");
        let mut git = git("rev-parse");
        git.args([
            "--short=12",
            "--verify",
            "--quiet",
            "--end-of-options",
            &commit,
        ]);
        let commit =
            cargo::output(git).with_context(|| format!("no revision is named `{name}`"))?;
        Ok(Self {
            commit: commit.trim().into(),
        })
    }

    /// The name of its contestant binary.
    pub fn binary(&self) -> String {
        format!("contestant-{}", self.commit)
    }

    /// Builds into the race's own target directory, so that the workloads' libraries are shared.
    pub fn build(&self, profile: &str, target_dir: &Path) -> Result<()> {
        let dir = target_dir.join("race-revisions").join(&self.commit);
        let (library, package) = (dir.join("library"), dir.join("contestant"));
        if !library.exists() {
            self.export(&library)?;
        }
        let benches = Path::new(PACKAGE_DIR);
        let manifest = manifest(
            &self.binary(),
            &fs::read_to_string(benches.with_file_name("Cargo.toml"))?,
            &fs::read_to_string(benches.join("Cargo.toml"))?,
        )?;
        cargo::write_package(&package, &manifest)?;
        cargo::output(cargo::build_command(&package, profile, target_dir)).map(drop)
    }

    fn export(&self, dir: &Path) -> Result<()> {
        // An interrupted export must not pass for a whole one.
        let (partial, archive) = (dir.with_extension("partial"), dir.with_extension("tar"));
        fs::create_dir_all(&partial)?;
        let mut git = git("archive");
        git.arg("--output").arg(&archive).arg(&self.commit);
        cargo::output(git)?;
        let mut tar = Command::new("tar");
        tar.arg("-xf").arg(&archive).arg("-C").arg(&partial);
        cargo::output(tar)?;
        fs::remove_file(archive)?;
        Ok(fs::rename(partial, dir)?)
    }
}

fn git(verb: &str) -> Command {
    let mut git = Command::new("git");
    git.current_dir(Path::new(PACKAGE_DIR).join("..")).arg(verb);
    git
}

/// A package with our contestant's source and dependencies, but the library in `../library`.
fn manifest(name: &str, workspace: &str, benches: &str) -> Result<String> {
    const LIBRARY: &str = r#"path = "..""#;
    let dependencies = table(benches, "[dependencies]")?;
    ensure!(
        dependencies.contains(LIBRARY),
        "no dependency has {LIBRARY}"
    );
    let source = Path::new(PACKAGE_DIR).join("src/contestants/banditalloc.rs");
    Ok(format!(
        "[workspace]\n[package]\nname = '{name}'\nedition = '2024'\n\
         [[bin]]\nname = '{name}'\npath = {}\n{}\n{}\n",
        json!(source),
        dependencies.replace(LIBRARY, r#"path = "../library""#),
        table(workspace, "[profile.release-lto]")?,
    ))
}

/// The lines of a manifest from `header` to the next header.
fn table<'a>(manifest: &'a str, header: &str) -> Result<&'a str> {
    let start = manifest.find(&format!("\n{header}"));
    let rest = &manifest[start.with_context(|| format!("a manifest lacks {header}"))? + 1..];
    Ok(rest.split_once("\n[").map_or(rest, |(table, _)| table))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manifest_swaps_the_library_and_keeps_the_other_dependencies() {
        let workspace = include_str!("../../../../Cargo.toml");
        let text = manifest("old", workspace, include_str!("../../../Cargo.toml")).unwrap();
        assert!(text.contains(r#"banditalloc = { path = "../library" }"#));
        assert!(text.contains("\nserde_json = ") && text.contains("\nlto = "));
        assert!(!text.contains("criterion"));
        assert!(manifest("old", workspace, "\n[dependencies]\n").is_err());
    }
}
