//! Exports the allocator's statistics as Prometheus metrics.
//!
//! A service would register the collector once, and answer `/metrics` with what `encode` writes.

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text::encode};
use prometheus_client::metrics::{MetricType, counter::ConstCounter, gauge::ConstGauge};
use prometheus_client::registry::{Registry, Unit};
use std::fmt;

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

/// Takes one snapshot for each scrape.
#[derive(Debug)]
struct Heap;

impl Collector for Heap {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let (stats, unit) = (banditalloc::stats(), Some(&Unit::Bytes));
        let gauges = [
            ("mapped", "Address space", stats.mapped_bytes),
            ("resident", "Pages not given back", stats.resident_bytes),
            ("occupied", "What the limit counts", stats.occupied_bytes),
            ("peak", "The most occupied", stats.peak_occupied_bytes),
            ("in_use", "Live blocks", stats.in_use_bytes),
            ("cached", "Free blocks in caches", stats.cached_bytes),
        ];
        let limit = stats.limit_bytes.map(|bytes| ("limit", "The limit", bytes));
        for (name, help, bytes) in gauges.into_iter().chain(limit) {
            let metric = out.encode_descriptor(name, help, unit, MetricType::Gauge)?;
            ConstGauge::new(bytes as u64).encode(metric)?;
        }
        for (name, help, bytes) in [
            ("allocated", "All that was allocated", stats.allocated_bytes),
            ("freed", "All that was freed", stats.freed_bytes),
        ] {
            let metric = out.encode_descriptor(name, help, unit, MetricType::Counter)?;
            ConstCounter::new(bytes).encode(metric)?;
        }
        Ok(())
    }
}

fn main() -> fmt::Result {
    let mut registry = Registry::with_prefix("banditalloc");
    registry.register_collector(Box::new(Heap));

    let _work = std::hint::black_box(vec![1u8; 10 << 20]);
    let mut page = String::new();
    encode(&mut page, &registry)?;
    print!("{page}");
    Ok(())
}
