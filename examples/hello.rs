//! Installs the allocator, builds a large map, and gives its memory back.

use std::collections::BTreeMap;

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

fn report(moment: &str) {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let rss = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    println!("{moment:>12}: {} resident", rss.unwrap_or("unknown").trim());
}

fn main() {
    report("at start");
    let squares: BTreeMap<String, u64> = (0..1_000_000).map(|n| (n.to_string(), n * n)).collect();
    println!("1234² = {}", squares["1234"]);
    report("with the map");
    drop(squares);
    banditalloc::purge();
    report("after purge");
}
