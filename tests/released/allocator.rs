//! The root of the crate, `malloc` and `profile`.

use crate::claims::*;
use banditalloc::{BanditAlloc, ClassStats, Config, Corruption, Stats};
use std::time::Duration;

implements! {
    BanditAlloc: [Auto + Copy + Debug + Default + std::alloc::GlobalAlloc];
    Config: [Auto + Copy + Debug + Default + Eq];
    Corruption: [Auto + Clone + Eq + std::error::Error];
    ClassStats: [Auto + Copy + Debug + Default];
    Stats: [Auto + Clone + Debug + Display];
}

#[cfg(feature = "allocator-api2")]
implements! { BanditAlloc: [allocator_api2::alloc::Allocator]; }

#[cfg(feature = "serde")]
implements! { Stats, ClassStats: [serde::Serialize]; }

const _: [(); 4] = [(); banditalloc::ARM_COUNT];

functions! {
    banditalloc::config => fn() -> Config;
    |mut change| banditalloc::configure(move |config| change(config))
        => fn(Box<dyn FnMut(&mut Config) + '_>);
    banditalloc::purge => fn();
    banditalloc::reset_policy => fn();
    banditalloc::start_background => fn() -> std::io::Result<()>;
    banditalloc::stop_background => fn();
    banditalloc::verify => fn() -> Result<(), Corruption>;
    banditalloc::stats => fn() -> Stats;
    Stats::classes => fn(&Stats) -> &[ClassStats];
}

fields! {
    Config {
        learn: bool, fixed_arm: usize, background: bool, purge_delay: Option<Duration>,
        huge_pages: bool, stats_at_exit: bool, limit: Option<usize>,
        profile_interval: Option<usize>,
    }
    ClassStats {
        size: usize, in_use_bytes: usize, cached_bytes: usize, hits: Option<u64>, refills: u64,
        drains: u64, arm: usize, refill_size: usize, drain_threshold: usize, prewarm: usize,
        policy_changes: u64,
    }
    Stats {
        mapped_bytes: usize, resident_bytes: usize, occupied_bytes: usize,
        peak_occupied_bytes: usize, limit_bytes: Option<usize>, in_use_bytes: usize,
        cached_bytes: usize, shard_locks: u64, global_locks: u64, background_running: bool,
        events: u64, dropped_events: u64, drop_rate: f64,
    }
}

#[cfg(feature = "malloc")]
mod malloc {
    use banditalloc::malloc;
    use std::ffi::c_void;

    functions! {
        malloc::malloc => extern "C" fn(usize) -> *mut c_void;
        malloc::calloc => extern "C" fn(usize, usize) -> *mut c_void;
        malloc::aligned_alloc => extern "C" fn(usize, usize) -> *mut c_void;
        malloc::realloc => unsafe extern "C" fn(*mut c_void, usize) -> *mut c_void;
        malloc::free => unsafe extern "C" fn(*mut c_void);
        malloc::malloc_usable_size => unsafe extern "C" fn(*mut c_void) -> usize;
    }
}

#[cfg(feature = "profile")]
functions! {
    |out| banditalloc::profile::write(out) => fn(&mut dyn std::io::Write) -> std::io::Result<()>;
    |path| banditalloc::profile::write_file(path)
        => fn(&dyn AsRef<std::path::Path>) -> std::io::Result<()>;
}

/// Dashboards read these.
#[cfg(feature = "serde")]
pub fn serialised_names() -> Result<(), libtest_mimic::Failed> {
    let stats = serde_json::to_value(banditalloc::stats())?;
    let of_stats = "mapped_bytes resident_bytes occupied_bytes peak_occupied_bytes limit_bytes \
                    in_use_bytes cached_bytes shard_locks global_locks background_running events \
                    dropped_events drop_rate";
    let of_class = "size in_use_bytes cached_bytes hits refills drains arm refill_size \
                    drain_threshold prewarm policy_changes";
    for (object, names) in [(&stats, of_stats), (&stats["classes"][0], of_class)] {
        for name in names.split(' ') {
            assert!(object.get(name).is_some(), "{name} is not in {object}");
        }
    }
    Ok(())
}
