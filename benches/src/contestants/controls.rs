//! banditalloc's controls, for the contestants that run on it.

use crate::workloads::Controls;

pub const CONTROLS: Controls = Controls {
    purge: banditalloc::purge,
    set_limit: |limit| banditalloc::configure(|config| config.limit = limit),
};
