//! The runtime's bookkeeping, and whether it grows.

use crate::counting::Counts;
use crate::tasks::{FIRST, SECOND, pairs};
use banditalloc::tasks::Runtime;

const RING: usize = 64 << 10;
const MILLION: usize = 1_000_000;

fn resident() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    line.unwrap_or("unknown").trim().into()
}

pub fn run() {
    let before = Counts::start();
    let builder = Runtime::builder().window(1024).ring_bytes(RING);
    let mut runtime = (builder.workers(FIRST, 1).workers(SECOND, 1).build()).unwrap();
    let bookkeeping = Counts::now().bytes - before.bytes - RING;
    println!("bookkeeping for 1,024 tasks and two kinds: {bookkeeping} bytes");
    let mut total = [0];
    let outcome = runtime.run(|run| {
        let total = run.lend(&mut total);
        for millions in 1..=10 {
            let before = Counts::now();
            pairs(run, total, SECOND, MILLION)?;
            let calls = Counts::now().calls - before.calls;
            let resident = resident();
            println!("  {millions:2} million tasks: {calls} allocations, RSS {resident}");
        }
        Ok(())
    });
    outcome.unwrap();
    assert_eq!(total, [10 * MILLION as u64 / 2]);
}
