//! The list of workloads.

use super::Bound::*;
use super::Group::*;
use super::gauge::{KIB, MIB, PEAK_RSS, RSS_AT_END, RSS_LATER};
use super::locks::{BY_CALLS, BY_REFILLS};
use super::*;

/// Every workload, in the order of the report.
pub const ALL: &[Workload] = &[
    Workload::new("larson-1", Synthetic, |job| larson::run(job, 1)).core(),
    Workload::new("larson-2", Synthetic, |job| larson::run(job, 2)).core(),
    Workload::new("larson-8", Synthetic, |job| larson::run(job, 8)).core(),
    Workload::new("pair", Synthetic, churn::pair).core(),
    Workload::new("mixed-small", Synthetic, churn::small).core(),
    Workload::new("mixed-medium", Synthetic, churn::medium).core(),
    Workload::new("mixed-large", Synthetic, churn::large).core(),
    Workload::new("producer-consumer", Synthetic, threads::producer_consumer).core(),
    Workload::new("short-threads", Synthetic, threads::short_lived).core(),
    Workload::new("binary-trees", Synthetic, linked::binary_trees).core(),
    Workload::new("shuffle-traverse", Synthetic, linked::shuffle_traverse).core(),
    Workload::new("cache-scratch", Synthetic, cache_scratch::run).core(),
    Workload::new("vec-growth", Synthetic, growth::run).core(),
    Workload::new("io-buffers-256k", Synthetic, |job| {
        churn::io_buffers(job, 3)
    }),
    Workload::new("io-buffers-1m", Synthetic, |job| churn::io_buffers(job, 5)),
    Workload::new("serde-json", Real, libraries::json)
        .on(Input::Metadata)
        .core(),
    Workload::new("syn", Real, libraries::parse_rust)
        .on(Input::RustSource)
        .core(),
    Workload::new("regex", Real, libraries::compile_regexes)
        .on(Input::RustSource)
        .core(),
    Workload::new("string-maps", Real, libraries::string_maps)
        .on(Input::RustSource)
        .core(),
    Workload::new("tokio", Real, tasks::run).core(),
    Workload::new("large-json", Real, libraries::large_json).on(Input::Metadata),
    Workload::new("minijinja", Real, templates::render).on(Input::Metadata),
    Workload::new("prost", Real, protobuf::relay).on(Input::RustSource),
    Workload::new("lua", Real, interpreter::cross_reference).on(Input::RustSource),
    Workload::new("parse-document", OneShot, one_shot::parse_document).on(Input::Document),
    Workload::new("fill-table", OneShot, one_shot::fill_table),
    Workload::new("phases", Shifting, phases::changing),
    Workload::new("bursts", Shifting, phases::bursts),
    Workload::new("hello-world", Footprint, hello_world),
    Workload::new("give-back", Aftermath, give_back::run),
    Workload::new("sparse-buffers", Memory, sparse::connections).aims(RSS_LATER, NearLeanest),
    Workload::new("sparse-beside-dense", Memory, sparse::beside_dense).aims(RSS_LATER, NearLeanest),
    Workload::new("sparse-reserved", Memory, sparse::over_reserved).aims(RSS_LATER, NearLeanest),
    Workload::new("sparse-bitmap", Memory, sparse::bitmap).aims(RSS_LATER, NearLeanest),
    Workload::new("sparse-waves", Memory, sparse::zeroed_waves).aims(PEAK_RSS, NearLeanest),
    Workload::new("sparse-grown", Memory, sparse::grown).aims(RSS_LATER, NearLeanest),
    Workload::new("side-by-side", Memory, sparse::side_by_side).aims(PEAK_RSS, NearLeanest),
    Workload::new("parked-pool", Memory, parked::pool).aims(RSS_LATER, AtMost(32.0)),
    Workload::new("parked-limit", Memory, parked::under_limit)
        .aims(parked::SHARE_OF_LIMIT, AtLeast(85.0)),
    Workload::new("thinned-load", Memory, thinned::under_load).aims(RSS_AT_END, AtMost(64.0)),
    Workload::new("thinned-job", Memory, thinned::beside_job)
        .aims(thinned::FAULTS, TimesMimalloc(2.0)),
    Workload::new("scratch", Memory, replaced::scratch).aims(PEAK_RSS, AtMost(200.0)),
    Workload::new("after-purge", Memory, parked::after_purge).aims(RSS_LATER, AtMost(16.0)),
    Workload::new("tight-space", Memory, replaced::in_tight_space)
        .within(replaced::TIGHT_SPACE)
        .aims(replaced::GRANTED, AtLeast(1.0)),
    Workload::new("hemmed-in", Memory, growth::hemmed_in).aims(growth::FAULTS, AtMost(32.0)),
    Workload::new("locks-thinned", Locks, locks::after_thinning).aims(BY_REFILLS, AtMost(10.0)),
    Workload::new("locks-small", Locks, |job| {
        locks::replace(job, 16..=KIB, 1000, 20_000_000)
    })
    .aims(BY_CALLS, AtMost(1000.0)),
    Workload::new("locks-medium", Locks, |job| {
        locks::replace(job, KIB..=32 * KIB, 100, 10_000_000)
    })
    .aims(BY_CALLS, AtMost(1000.0)),
    Workload::new("locks-buffers", Locks, |job| {
        locks::replace(job, 33 * KIB..=MIB, 8, 4_000_000)
    })
    .aims(BY_CALLS, AtMost(1000.0)),
    Workload::new("locks-large", Locks, |job| {
        locks::replace(job, MIB + 1..=4 * MIB, 2, 500_000)
    })
    .aims(BY_CALLS, AtMost(50_000.0)),
    Workload::new("locks-resized", Locks, |job| {
        locks::resize(job, KIB..=256 * KIB, 4, 1_000_000)
    })
    .aims(BY_CALLS, AtMost(1000.0)),
    Workload::new("service-batch", Service, service::batch),
    Workload::new("service-bursts", Service, service::bursts),
    Workload::new("service-cache", Service, service::cache),
    Workload::new("service-pool", Service, service::pool),
    Workload::new("service-buffers", Service, service::buffers),
    Workload::new("latency-steady", Study, latency::steady),
    Workload::new("latency-waves", Study, latency::waves),
    Workload::new("scaling-base", Study, |job| scaling::run(job, 2, 64_000)),
    Workload::new("scaling-heap", Study, |job| scaling::run(job, 2, 640_000)),
    Workload::new("scaling-threads", Study, |job| {
        scaling::run(job, 64, 64_000)
    }),
    Workload::new("buffers", Study, scaling::buffers),
    Workload::new("soak", Study, soak::run),
];
