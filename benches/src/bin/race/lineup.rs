//! Who races.

use crate::cargo;
use crate::options::Options;
use crate::revision::Revision;
use anyhow::{Context, Result, ensure};
use serde::Serialize;
use std::collections::BTreeMap;
use std::env::consts::EXE_SUFFIX;
use std::fs;
use std::path::{Path, PathBuf};

pub const OURS: &str = "banditalloc";

/// A copy of our binary, with our environment. Whatever sets the two apart is noise.
pub const CONTROL: &str = "control";

/// Each has a binary called `contestant-NAME`.
const ALLOCATORS: &[&str] = &[
    OURS,
    CONTROL,
    "mimalloc",
    "mimalloc-plain",
    "system",
    #[cfg(feature = "jemalloc")]
    "jemalloc",
    #[cfg(feature = "all-peers")]
    "snmalloc",
];

/// These race only when they are named.
const ON_REQUEST: [&str; 3] = ["banditalloc-outlined", "banditalloc-counted", "bump"];

/// Ratios are taken against the faster of these.
pub const BASELINES: [&str; 2] = ["mimalloc", "mimalloc-plain"];

/// One column of the race. Several may share a binary and differ in their environment.
#[derive(Clone, Serialize)]
pub struct Contestant {
    pub label: String,
    #[serde(skip)]
    pub binary: PathBuf,
    pub env: BTreeMap<String, String>,
}

impl Contestant {
    pub fn new(label: &str, binary: PathBuf) -> Self {
        Self {
            label: label.into(),
            binary,
            env: BTreeMap::new(),
        }
    }
}

/// The fixed purge delays that the learner races on services, in milliseconds. The first is the
/// default, and so the baseline.
const PURGE_DELAYS: [u32; 4] = [1000, 125, 500, 2500];

/// The learner off, which is the baseline, then on, then replaced by each fixed setting in turn.
fn ablation(binary: &Path, on_services: bool) -> Vec<Contestant> {
    let setting = |label: &str, learn: &str, fixed: Option<(&str, String)>| {
        let mut contestant = Contestant::new(label, binary.into());
        let variables = fixed.into_iter().chain([("LEARN", learn.into())]);
        let named = |(name, value)| (format!("BANDITALLOC_{name}"), value);
        contestant.env.extend(variables.map(named));
        contestant
    };
    let fixed = |label: String, name, value| setting(&label, "off", Some((name, value)));
    let mut contestants = if on_services {
        let delay = |ms: u32| fixed(format!("{ms}-ms"), "PURGE_MS", ms.to_string());
        Vec::from(PURGE_DELAYS.map(delay))
    } else {
        let arm = |arm: usize| fixed(format!("arm-{arm}"), "ARM", arm.to_string());
        let arms = (0..banditalloc::ARM_COUNT).map(arm);
        Vec::from_iter([setting("off", "off", None)].into_iter().chain(arms))
    };
    contestants.insert(1, setting("on", "on", None));
    contestants
}

/// The contestants that the options ask for, built and ready to run.
pub fn assemble(options: &Options, target_dir: &Path) -> Result<Vec<Contestant>> {
    let names: Vec<&str> = match &options.allocators[..] {
        [] if options.ablation => vec![OURS],
        [] => ALLOCATORS.into(),
        chosen => chosen.iter().map(String::as_str).collect(),
    };
    let path_of = |binary: &str| {
        let dir = target_dir.join(options.profile());
        dir.join(format!("{binary}{EXE_SUFFIX}"))
    };
    let mut binaries = Vec::new();
    let mut contestants = Vec::new();
    for name in names {
        ensure!(
            ALLOCATORS.contains(&name) || ON_REQUEST.contains(&name),
            "no allocator is labelled `{name}`: this build has {} (the feature jemalloc brings \
             jemalloc, and all-peers snmalloc too)",
            [ALLOCATORS, &ON_REQUEST].concat().join(", ")
        );
        let binary = format!("contestant-{name}");
        contestants.push(Contestant::new(name, path_of(&binary)));
        let original = if name == CONTROL { OURS } else { name };
        binaries.push(format!("contestant-{original}"));
    }
    if options.ablation {
        contestants = ablation(&contestants[0].binary, options.selects_only_services());
    }
    let mut revisions = Vec::new();
    for name in &options.against {
        let revision = Revision::find(name)?;
        contestants.push(Contestant::new(name, path_of(&revision.binary())));
        revisions.push(revision);
    }
    let extras = options.extra.iter();
    contestants.extend(extras.map(|(label, path)| Contestant::new(label, path.clone())));
    for (index, Contestant { label, .. }) in contestants.iter().enumerate() {
        let taken = contestants[..index]
            .iter()
            .any(|earlier| earlier.label == *label);
        ensure!(!taken, "two contestants are labelled `{label}`");
    }
    for variable in &options.env {
        let label = &variable.label;
        let is_owner =
            |each: &&mut Contestant| each.label == *label || each.label == CONTROL && label == OURS;
        let races = contestants.iter().any(|each| each.label == *label);
        ensure!(races, "--env names `{label}`, which is not racing");
        for owner in contestants.iter_mut().filter(is_owner) {
            owner
                .env
                .insert(variable.name.clone(), variable.value.clone());
        }
    }
    options.pairing.candidates(&contestants)?;

    if !options.no_build {
        cargo::build(&binaries, options.profile(), target_dir)?;
        for revision in revisions {
            revision.build(options.profile(), target_dir)?;
        }
    }
    if contestants.iter().any(|each| each.label == CONTROL) {
        // A file of its own, since where its pages lie in the machine is part of the noise.
        let [ours, copy] = [OURS, CONTROL].map(|name| path_of(&format!("contestant-{name}")));
        fs::copy(&ours, copy).with_context(|| format!("cannot copy {}", ours.display()))?;
    }
    for Contestant { label, binary, .. } in &contestants {
        ensure!(
            binary.is_file(),
            "`{label}` has no binary at {}",
            binary.display()
        );
    }
    Ok(contestants)
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::Parser;

    #[test]
    fn an_ablation_fixes_what_the_workloads_depend_on() {
        let lineup = |workloads| {
            let options = Options::parse_from(["race", "--ablation", "-w", workloads]);
            let describe = |each: Contestant| {
                let text = format!("{} {:?}", each.label, each.env);
                text.replace("BANDITALLOC_", "").replace('"', "")
            };
            let contestants = ablation(Path::new(OURS), options.selects_only_services());
            Vec::from_iter(contestants.into_iter().map(describe))
        };
        assert_eq!(
            lineup("service"),
            [
                "1000-ms {LEARN: off, PURGE_MS: 1000}",
                "on {LEARN: on}",
                "125-ms {LEARN: off, PURGE_MS: 125}",
                "500-ms {LEARN: off, PURGE_MS: 500}",
                "2500-ms {LEARN: off, PURGE_MS: 2500}",
            ]
        );
        assert_eq!(
            lineup("service-pool,syn")[..3],
            [
                "off {LEARN: off}",
                "on {LEARN: on}",
                "arm-0 {ARM: 0, LEARN: off}"
            ]
        );
    }
}
