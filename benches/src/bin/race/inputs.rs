//! Gathers the real text that the library workloads read.

use crate::cargo::{self, PACKAGE_DIR};
use anyhow::{Context, Result};
use banditalloc_benches::workloads::{FILE_SEPARATOR, Input};
use serde::Deserialize;
use std::fs;
use std::path::{Path, PathBuf};

/// Where the input lies, in the target directory.
pub const DIR: &str = "race-inputs";

/// Dependencies of the runner, so their source is already on disk.
const SOURCE_CRATES: [&str; 2] = ["clap_builder", "serde_json"];

/// As a `Value` it takes about five times as much.
const DOCUMENT_BYTES: usize = 64 << 20;

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    manifest_path: PathBuf,
}

/// Writes every [`Input`] into `dir`, unless an earlier race did.
pub fn gather(dir: &Path) -> Result<()> {
    let last_written = dir.join(Input::Document.file_name());
    if last_written.exists() {
        return Ok(());
    }
    let json = race_metadata(&dir.join("dependent"))?;
    let metadata: Metadata = serde_json::from_str(&json)?;
    let mut files = Vec::new();
    for name in SOURCE_CRATES {
        let package = metadata
            .packages
            .iter()
            .find(|package| package.name == name);
        let package = package.with_context(|| format!("{name} is not a dependency"))?;
        read_rust_files(&package.manifest_path.with_file_name("src"), &mut files)?;
    }
    fs::write(dir.join(Input::Metadata.file_name()), &json)?;
    fs::write(
        dir.join(Input::RustSource.file_name()),
        files.join(FILE_SEPARATOR),
    )?;
    let copies = vec![json.as_str(); DOCUMENT_BYTES.div_ceil(json.len())];
    // An interrupted write must not pass for a whole input.
    let partial = last_written.with_extension("partial");
    fs::write(&partial, format!("[{}]", copies.join(",")))?;
    Ok(fs::rename(partial, last_written)?)
}

/// The metadata of the workspace would download the dependencies of all its members and tests.
/// That of an empty package that depends on this one covers just what the race is built from.
fn race_metadata(dir: &Path) -> Result<String> {
    let manifest = format!(
        "[workspace]\n[package]\nname = 'dependent'\nedition = '2024'\n\
         [dependencies]\n{} = {{ path = {} }}\n",
        env!("CARGO_PKG_NAME"),
        serde_json::json!(PACKAGE_DIR),
    );
    fs::create_dir_all(dir.join("src"))?;
    fs::write(dir.join("src/lib.rs"), "")?;
    cargo::write_package(dir, &manifest)?;
    cargo::metadata(dir)
}

fn read_rust_files(dir: &Path, files: &mut Vec<String>) -> Result<()> {
    let entries = fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))?;
    let mut paths = entries
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        if path.is_dir() {
            read_rust_files(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(fs::read_to_string(path)?);
        }
    }
    Ok(())
}
