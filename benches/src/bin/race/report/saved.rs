//! Reads a race back from its JSON. Only the samples count: all else is worked out again.

use crate::lineup::Contestant;
use crate::options::Options;
use crate::sampling::Heat;
use crate::summary::Summary;
use anyhow::{Context, Result, ensure};
use banditalloc_benches::contestant::Sample;
use banditalloc_benches::workloads;
use clap::Parser;
use serde::Deserialize;

#[derive(Deserialize)]
struct Race {
    contestants: Vec<Entrant>,
    workloads: Vec<Row>,
}

#[derive(Deserialize)]
struct Entrant {
    label: String,
}

#[derive(Deserialize)]
struct Row {
    name: String,
    results: Vec<Outcome>,
}

#[derive(Deserialize)]
struct Outcome {
    samples: Vec<Sample>,
}

/// The rows and geomeans of the race in `json`, against the usual baseline.
pub fn summarise(json: &str) -> Result<Summary> {
    let race: Race = serde_json::from_str(json)?;
    ensure!(!race.contestants.is_empty(), "it has no contestants");
    let contestant = |entrant: &Entrant| Contestant::new(&entrant.label, Default::default());
    let contestants = Vec::from_iter(race.contestants.iter().map(contestant));
    let heats = (race.workloads.into_iter()).map(|row| heat(row, contestants.len()));
    let heats = heats.collect::<Result<_>>()?;
    Summary::new(&Options::parse_from(["race"]), &contestants, heats)
}

fn heat(Row { name, results }: Row, contestants: usize) -> Result<Heat> {
    let workload =
        workloads::find(&name).with_context(|| format!("no workload is named `{name}`"))?;
    let samples = Vec::from_iter(results.into_iter().map(|outcome| outcome.samples));
    let is_whole = |own: &Vec<Sample>| !own.is_empty() && own.len() == samples[0].len();
    ensure!(
        samples.len() == contestants && samples.iter().all(is_whole),
        "`{name}` lacks some of its samples"
    );
    Ok(Heat { workload, samples })
}
