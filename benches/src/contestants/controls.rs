//! banditalloc's controls, for the contestants that run on it.

use crate::workloads::{Controls, Tally};

pub const CONTROLS: Controls = Controls {
    purge: banditalloc::purge,
    set_limit: |limit| banditalloc::configure(|config| config.limit = limit),
    tally: || {
        let stats = banditalloc::stats();
        Tally {
            global_locks: stats.global_locks,
            shard_locks: stats.shard_locks,
            refills: stats.classes().iter().map(|class| class.refills).sum(),
        }
    },
};
