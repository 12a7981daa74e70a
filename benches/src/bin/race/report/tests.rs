//! The report, from made-up samples.

use super::*;
use crate::sampling::tests::{contestants, heat};
use banditalloc_benches::workloads::Goal;
use serde_json::{Value, json};

const LABELS: [&str; 7] = [
    "banditalloc",
    "control",
    "mimalloc",
    "mimalloc-plain",
    "system",
    "jemalloc",
    "HEAD~1",
];

/// Each contestant takes the same time on every workload, and as much memory as it takes time.
fn made_up(args: &str) -> Value {
    let options = Options::parse_from(args.split(' '));
    let times = [1.0, 1.0, 2.0, 3.0, 4.0, 2.5, 8.0].map(|seconds| [seconds; 6]);
    let heats = options.selected_workloads().into_iter().map(|workload| {
        let mut heat = heat(workload.name, &times);
        for sample in heat.samples.iter_mut().flatten() {
            let figure = |goal: Goal| (goal.figure.into(), sample.seconds * 100.0);
            sample.figures.extend(workload.goal.map(figure));
        }
        heat
    });
    json!(Summary::new(&options, &contestants(&LABELS), heats.collect()).unwrap())
}

/// A directory with results and a copy of the real page.
struct Scratch(PathBuf);

impl Scratch {
    fn new(name: &str, speed: &Value, memory: &Value) -> Self {
        let dir = std::env::temp_dir().join(format!("race-{name}-{}", std::process::id()));
        fs::create_dir_all(&dir).unwrap();
        let page = Path::new(PACKAGE_DIR).with_file_name("docs").join(PAGE);
        fs::copy(page, dir.join(PAGE)).unwrap();
        crate::write_json(&Part::Speed.file_in(&dir), speed).unwrap();
        crate::write_json(&Part::Memory.file_in(&dir), memory).unwrap();
        Self(dir)
    }

    fn render(&self, part: Part) -> Result<()> {
        render(part, &self.0, &self.0)
    }

    /// The cells of the row that starts with `title`, in a region of the page.
    fn row(&self, region: &str, title: &str) -> Vec<String> {
        let page = read(&self.0.join(PAGE)).unwrap();
        let (_, rest) = page.split_once(&format!("begin {region} ")).unwrap();
        let (table, _) = rest.split_once(&format!("end {region} ")).unwrap();
        let is_wanted = |line: &&str| line.starts_with(&format!("| {title}"));
        let cells = table.lines().find(is_wanted).unwrap().split('|');
        cells.skip(2).map(|cell| cell.trim().into()).collect()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

#[test]
fn saved_samples_fill_the_page_and_the_chart() {
    let scratch = Scratch::new("fill", &made_up("race"), &made_up("race -w memory"));
    scratch.render(Part::Speed).unwrap();
    scratch.render(Part::Memory).unwrap();
    assert_eq!(scratch.row("speed", "workload")[..7], LABELS);
    for title in ["lua", "geomean real"] {
        let speeds = scratch.row("speed", title);
        assert_eq!(speeds[0], "2.00× 2.00–2.00");
        assert_eq!(speeds[6], "0.25× 0.25–0.25");
        assert!(scratch.row("peak-rss", title)[4].ends_with("2.00×"));
    }
    let goal = |title| scratch.row("memory-goals", title);
    assert_eq!(goal("scratch")[6..9], ["800", "≤ 200", "yes"]);
    assert_eq!(goal("parked-pool")[6..9], ["800", "≤ 32", "NO"]);
    let chart = read(&scratch.0.join(CHART)).unwrap();
    assert!(chart.contains("jemalloc") && !chart.contains("HEAD") && !chart.contains(CONTROL));
}

#[test]
fn the_chart_marks_memory_and_speed_against_the_faster_mimalloc() {
    let summary = saved::summarise(&made_up("race").to_string()).unwrap();
    let describe = |mark: &scatter::Mark| format!("{} {:.2?}", mark.name, mark.all);
    assert_eq!(
        Vec::from_iter(scatter::marks(&summary).unwrap().iter().map(describe)),
        [
            "banditalloc (0.50, 2.00)",
            "jemalloc (1.25, 0.80)",
            "system (glibc) (2.00, 0.50)"
        ]
    );
}

#[test]
fn the_wrong_race_changes_nothing() {
    let scratch = Scratch::new("wrong", &made_up("race -w pair"), &made_up("race"));
    let before = read(&scratch.0.join(PAGE)).unwrap();
    assert!(scratch.render(Part::Speed).is_err() && scratch.render(Part::Memory).is_err());
    assert_eq!(read(&scratch.0.join(PAGE)).unwrap(), before);
    assert!(!scratch.0.join(CHART).exists());
}

#[test]
fn damaged_results_are_refused() {
    for (pointer, damage) in [
        ("/contestants", json!([])),
        ("/workloads/0/name", json!("nothing")),
        ("/workloads/0/results", json!([])),
        ("/workloads/0/results/1/samples", json!([])),
    ] {
        let mut race = made_up("race --quick");
        *race.pointer_mut(pointer).unwrap() = damage;
        assert!(saved::summarise(&race.to_string()).is_err(), "{pointer}");
    }
}
