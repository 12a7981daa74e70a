//! The command line.

use crate::pairing::Pairing;
use crate::programs;
use anyhow::{Result, ensure};
use banditalloc_benches::contestant::parse_scale;
use banditalloc_benches::workloads::Workload;
use clap::Parser;
use std::path::PathBuf;

/// Races the preload library against other malloc replacements.
#[derive(Parser)]
#[command(name = "preload-race")]
pub struct Options {
    /// Workloads, by the start of their name or by group (synthetic, real)
    #[arg(short, long, value_name = "NAMES", value_delimiter = ',')]
    workloads: Vec<String>,
    /// Libraries, by label [default: banditalloc,control,mimalloc,jemalloc,tcmalloc,glibc]
    #[arg(short, long, value_name = "LABELS", value_delimiter = ',')]
    pub allocators: Vec<String>,
    /// Also race this library
    #[arg(long, value_name = "FILE.so")]
    pub extra: Vec<PathBuf>,
    #[command(flatten)]
    pub pairing: Pairing,
    /// Lengthen or shorten larson by this factor
    #[arg(short, long, default_value_t = 1.0, value_parser = parse_scale)]
    pub scale: f64,
    /// Use the libraries, programs and input as they are
    #[arg(long)]
    pub no_build: bool,
    /// A preloaded library has no probe.
    #[arg(skip)]
    pub probe: bool,
}

impl Options {
    pub fn profile(&self) -> &'static str {
        "release"
    }

    pub fn selected_workloads(&self) -> Result<Vec<&'static Workload>> {
        for filter in &self.workloads {
            let is_known = programs::ALL.iter().any(|each| each.is_selected_by(filter));
            ensure!(is_known, "`{filter}` selects no workload");
        }
        let is_selected = |workload: &&Workload| {
            self.workloads.is_empty() || self.workloads.iter().any(|f| workload.is_selected_by(f))
        };
        Ok(programs::ALL.iter().filter(is_selected).collect())
    }
}
