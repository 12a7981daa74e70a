//! The learner at work, the statistics, and the settings.

use crate::assert_below;
#[cfg(target_os = "linux")]
use crate::linux::status_of;
use crate::memory::boxes;
use crate::probe::{eventually, rerun};
use crate::support::{KIB, MIB, Stamped};
use banditalloc::{ClassStats, Config, stats};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

crate::scenarios![
    the_policy_follows_the_workload_and_resets on Hardware after "export BANDITALLOC_PURGE_MS=off",
    the_learner_leaves_a_parked_threads_cache_alone after "export BANDITALLOC_PURGE_MS=off BANDITALLOC_PROFILE_INTERVAL=off",
    the_learner_allocates_nothing after "export BANDITALLOC_PROFILE_INTERVAL=off",
    new_threads_are_prewarmed,
    the_purge_delay_follows_the_workload on Hardware,
    a_purge_delay_that_was_given_is_kept on Hardware after "export BANDITALLOC_PURGE_MS=1000",
    a_thread_caches_at_most_its_budget on Linux after "export BANDITALLOC_LEARN=0 BANDITALLOC_ARM=3",
    statistics_return_to_the_baseline_while_another_thread_frees after "export BANDITALLOC_PROFILE_INTERVAL=off",
    statistics_count_refills_drains_and_hits after "export BANDITALLOC_PROFILE_INTERVAL=off",
    settings_come_from_the_environment,
    huge_pages_can_be_turned_off on Linux after "export BANDITALLOC_HUGE_PAGES=NO",
    print_settings,
];

/// A size in the class of 224 bytes, even with the trailer of the checked mode.
const FITS_224: usize = 208;

fn class(size: usize) -> ClassStats {
    *stats().classes().iter().find(|c| c.size == size).unwrap()
}

/// In checked mode, freed blocks count as in use until something empties the quarantine.
fn settled_stats() -> banditalloc::Stats {
    banditalloc::verify().unwrap();
    stats()
}

fn bursts<const SIZE: usize>(depth: usize, count: usize) {
    (0..count).for_each(|_| drop(boxes::<SIZE>(depth * SIZE)));
}

fn learn_deep_bursts() {
    eventually("deep bursts get the largest arm", || {
        bursts::<FITS_224>(3500, 50);
        class(224).arm == 3
    });
}

fn the_policy_follows_the_workload_and_resets() {
    let initial = class(224);
    learn_deep_bursts();
    assert!(class(224).drain_threshold >= 3500);
    eventually("a class that is out of use gets the default again", || {
        bursts::<48>(20_000, 5);
        class(224).arm == initial.arm
    });
    assert!(class(224).policy_changes >= 2);
    learn_deep_bursts();
    banditalloc::stop_background();
    banditalloc::reset_policy();
    assert_eq!(class(224).drain_threshold, initial.drain_threshold);
    banditalloc::configure(|config| config.fixed_arm = 1);
    banditalloc::start_background().unwrap();
    bursts::<FITS_224>(3500, 100);
    assert_eq!(class(224).arm, 1, "what the user gave wins");
    let stats = stats();
    assert!(stats.events > 0 && stats.drop_rate < 0.001, "{stats}");
}

/// A job, and a pause after it.
fn job(pause: Duration) {
    drop(std::hint::black_box(vec![1u8; 48 * MIB]));
    thread::sleep(pause);
}

fn the_purge_delay_follows_the_workload() {
    let delay = || stats().purge_delay.unwrap().as_millis();
    job(Duration::from_millis(200));
    eventually("memory that does not come back goes sooner", || {
        drop(Stamped::new(40 * KIB, 8, 0));
        delay() < 500
    });
    eventually("memory that comes back is kept", || {
        job(Duration::from_millis(600));
        delay() > 600
    });
    assert!(stats().to_string().contains("has wanted memory again"));
    eventually("it still leaves", || stats().resident_bytes < 16 * MIB);
    banditalloc::configure(|config| config.purge_delay = Some(Duration::from_millis(70)));
    assert_eq!((delay(), stats().purge_delay_changes), (70, None));
}

fn a_purge_delay_that_was_given_is_kept() {
    let started = std::time::Instant::now();
    job(Duration::ZERO);
    eventually("the job's memory leaves", || {
        stats().resident_bytes < 16 * MIB
    });
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert!(stats().to_string().contains("kept for 1s, as set"));
}

fn the_learner_leaves_a_parked_threads_cache_alone() {
    let (ready, parked) = mpsc::channel();
    thread::spawn(move || {
        bursts::<FITS_224>(300, 20);
        banditalloc::purge();
        bursts::<FITS_224>(200, 1);
        ready.send(()).unwrap();
        loop {
            thread::park();
        }
    });
    parked.recv().unwrap();
    let cached = class(224).cached_bytes;
    assert!(cached >= 40 * 224);
    banditalloc::start_background().unwrap();
    eventually("the learner has been at work", || {
        bursts::<48>(20_000, 5);
        stats().events > 50
    });
    banditalloc::configure(|config| (config.learn, config.fixed_arm) = (false, 0));
    thread::sleep(Duration::from_millis(100));
    assert_eq!(class(224).cached_bytes, cached);
}

fn the_learner_allocates_nothing() {
    // A thread's first allocation in a class is a refill, so none can go uncounted.
    let refills = || {
        let (stats, mut refills) = (settled_stats(), [0; 64]);
        let others = stats.classes().iter().filter(|class| class.size != 224);
        refills
            .iter_mut()
            .zip(others)
            .for_each(|(sum, class)| *sum = class.refills);
        (refills, stats.in_use_bytes)
    };
    let mut blocks = Vec::with_capacity(20_000);
    let before = refills();
    banditalloc::start_background().unwrap();
    eventually("the learner has had many events", || {
        blocks.extend((0..20_000).map(|_| Box::new([1u8; FITS_224])));
        std::hint::black_box(&mut blocks).clear();
        stats().events > 20
    });
    assert_eq!(refills(), before);
}

fn new_threads_are_prewarmed() {
    banditalloc::start_background().unwrap();
    let refills_of_a_thread = || {
        let before = class(224).refills;
        thread::spawn(|| bursts::<FITS_224>(100, 1)).join().unwrap();
        class(224).refills - before
    };
    assert!(refills_of_a_thread() > 2);
    eventually("one refill serves a new thread", || {
        refills_of_a_thread() == 1 && class(224).prewarm >= 100
    });
}

#[cfg(target_os = "linux")]
fn a_thread_caches_at_most_its_budget() {
    crate::linux::refuse(libc::SYS_membarrier);
    let sizes = Vec::from_iter(stats().classes().iter().map(|class| class.size));
    let mut most = 0;
    for &size in sizes.iter().chain(sizes.iter().rev()) {
        for _ in 0..3 {
            let count = class(size).drain_threshold;
            drop(Vec::from_iter(
                (0..count).map(|_| Stamped::new(size - size / 8, 1, 1)),
            ));
        }
        // Without the fence, another thread's purge empties only the transfer caches.
        thread::spawn(banditalloc::purge).join().unwrap();
        most = most.max(stats().cached_bytes);
    }
    assert!((4 * MIB..=8 * MIB).contains(&most), "{most}");
}

fn statistics_return_to_the_baseline_while_another_thread_frees() {
    let baseline = settled_stats().in_use_bytes;
    for _ in 0..5 {
        let blocks = (boxes::<1000>(30 * MIB), boxes::<{ 400 * KIB }>(30 * MIB));
        let peak = stats().in_use_bytes;
        assert!((59 * MIB..63 * MIB).contains(&(peak - baseline)), "{peak}");
        let freeing = thread::spawn(|| drop(blocks));
        while !freeing.is_finished() {
            let stats = stats();
            assert!(
                stats.in_use_bytes <= peak + MIB && stats.cached_bytes <= peak,
                "{stats}"
            );
            assert!(stats.resident_bytes <= stats.mapped_bytes, "{stats}");
        }
        freeing.join().unwrap();
        assert_below!(settled_stats().in_use_bytes.abs_diff(baseline), KIB);
    }
}

fn statistics_count_refills_drains_and_hits() {
    let before = class(224);
    thread::spawn(|| bursts::<FITS_224>(5000, 2))
        .join()
        .unwrap();
    let after = class(224);
    let refills = after.refills - before.refills;
    assert!((10..200).contains(&refills) && after.drains > before.drains);
    let hits = after
        .hits
        .zip(before.hits)
        .map(|(after, before)| after - before);
    assert_eq!(
        hits,
        cfg!(feature = "hit-counters").then_some(10_000 - refills)
    );
    #[cfg(feature = "serde")]
    {
        let json = serde_json::to_value(stats()).unwrap();
        let mut classes = json["classes"].as_array().unwrap().iter();
        assert_eq!(
            classes.find(|class| class["size"] == 224).unwrap()["refills"],
            after.refills
        );
        assert!(json["mapped_bytes"].as_u64() > json["in_use_bytes"].as_u64());
    }
}

/// Also the child of the scenario below.
fn print_settings() {
    let config = banditalloc::config();
    eprintln!("{config:?}");
    banditalloc::configure(|config| config.learn ^= true);
    assert_eq!(banditalloc::config().learn, !config.learn);
}

fn settings_come_from_the_environment() {
    let names = [
        "LEARN",
        "ARM",
        "BACKGROUND",
        "PURGE_MS",
        "HUGE_PAGES",
        "STATS",
    ];
    let run = |values: [&str; 6]| {
        let names = names.map(|name| format!("BANDITALLOC_{name}"));
        rerun("print_settings", names.into_iter().zip(values))
    };
    let mut config = Config::default();
    let every = names
        .iter()
        .chain(&["LIMIT", "PROFILE", "PROFILE_INTERVAL"]);
    let empty = every.map(|name| (format!("BANDITALLOC_{name}"), ""));
    assert_eq!(rerun("print_settings", empty), format!("{config:?}\n"));
    let report = rerun(
        "print_settings",
        [("BANDITALLOC_LIMT", "1G"), ("BANDITALLOC_PROFILE", "off")],
    );
    let complaint =
        "BANDITALLOC_LIMT is not a setting, and is ignored; the nearest is BANDITALLOC_LIMIT";
    assert_eq!(report, format!("banditalloc: {complaint}\n{config:?}\n"));
    let complaints = run(["maybe", "4", "o\nff", "soon", "2", "-"]);
    let lines = Vec::from_iter(complaints.lines());
    assert_eq!(lines[names.len()..], [format!("{config:?}")]);
    for (line, name) in lines.iter().zip(names) {
        assert!(
            line.starts_with(&format!("banditalloc: BANDITALLOC_{name}=")),
            "{line}"
        );
    }
    (config.learn, config.background, config.huge_pages) = (false, false, false);
    (config.fixed_arm, config.stats_at_exit) = (1, true);
    config.purge_delay = Some(Duration::from_millis(250));
    let report = run(["0", "1", "OFF", " 250 ", "False ", "on"]);
    assert!(
        report.starts_with(&format!("{config:?}\nbanditalloc statistics\n")),
        "{report}"
    );
}

#[cfg(target_os = "linux")]
fn huge_pages_can_be_turned_off() {
    // The advice shows whatever the kernel's own setting is.
    let is_advised = || {
        std::fs::read_to_string("/proc/self/smaps")
            .unwrap()
            .contains(" hg")
    };
    let _blocks = boxes::<256>(32 * MIB);
    assert!(!is_advised());
    assert_eq!(status_of("/proc/self/smaps_rollup", "AnonHugePages"), 0);
    banditalloc::configure(|config| config.huge_pages = true);
    assert_eq!(
        is_advised(),
        std::fs::exists("/sys/kernel/mm/transparent_hugepage").unwrap()
    );
}
