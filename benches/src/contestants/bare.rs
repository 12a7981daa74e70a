//! Some synthetic workloads on banditalloc, without the crates that the others need, so that
//! `.ci/counts` builds it in seconds. Its arguments are `WORKLOAD SCALE`; it prints its page faults.

#![allow(dead_code, reason = "it uses a part of each module")]

#[path = "../workloads/block.rs"]
mod block;
#[path = "../workloads/churn.rs"]
mod churn;
#[path = "../workloads/job.rs"]
mod job;
#[path = "../workloads/larson.rs"]
mod larson;
#[path = "../workloads/linked.rs"]
mod linked;
#[path = "../workloads/phases.rs"]
mod phases;
#[path = "../process.rs"]
mod process;
#[path = "../workloads/threads.rs"]
mod threads;

use job::{Job, below, seeded};
use std::error::Error;

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

fn main() -> Result<(), Box<dyn Error>> {
    let [name, scale] = &Vec::from_iter(std::env::args().skip(1))[..] else {
        return Err("expected WORKLOAD SCALE".into());
    };
    let run: fn(&Job) -> u64 = match name.as_str() {
        "larson-1" => |job| larson::run(job, 1),
        "pair" => churn::pair,
        "mixed-small" => churn::small,
        "mixed-medium" => churn::medium,
        "mixed-large" => churn::large,
        "io-buffers-1m" => |job| churn::io_buffers(job, 5),
        "shuffle-traverse" => linked::shuffle_traverse,
        "bursts" => phases::bursts,
        _ => return Err(format!("no workload is named `{name}`").into()),
    };
    std::hint::black_box(run(&Job::new(scale.parse()?, "")));
    println!(
        "{}",
        process::page_faults().ok_or("page faults need Linux")?
    );
    Ok(())
}
