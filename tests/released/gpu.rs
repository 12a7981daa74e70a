//! The module `gpu`.

use crate::claims::*;
use banditalloc::gpu::wgpu::{
    BindGroupEntry, BindGroupLayoutEntry, BindingResource, Buffer, BufferSlice, BufferUsages,
    CommandEncoder, Device, Queue,
};
use banditalloc::gpu::{
    self, Access, BufferPool, Error, Event, EventConfig, EventRing, EventStats, Fence, Heap,
    HeapConfig, HeapStats, PoolConfig, PoolRange, PoolStats, Pressure, Upload, UploadRing,
};
use std::hash::Hash;
use std::time::Duration;

type Result<T> = std::result::Result<T, Error>;
type Config = HeapConfig<'static>;

implements! {
    Error: [Auto + Clone + Eq + std::error::Error];
    Event: [Auto + Debug + Eq + bytemuck::Pod];
    EventConfig: [Auto + Copy + Debug + Default];
    PoolConfig: [Auto + Copy + Debug];
    Config: [Send + Sync + Unpin + Clone + Debug];
    EventStats, HeapStats, PoolStats: [Auto + Copy + Debug + Default + Eq];
    Pressure: [Auto + Copy + Debug + Eq];
    Access, PoolRange, Upload: [Auto + Copy + Debug + Eq + Hash];
    BufferPool, EventRing, Fence, Heap, UploadRing: [Send + Sync + Unpin + Debug];
}

variants! { Error:
    NoAdapter { 0: String }, OutOfRange { what: &'static str, value: u64, min: u64, max: u64 },
    Invalid { 0: String }, StaleRange {}, ForeignRange {}, Device { 0: String }, HandlerPanicked {},
}

const _: () = assert!(Access::ReadOnly as u8 == 0 && Access::Writable as u8 == 1);
const _: () = assert!(Event::PRESSURE == u32::MAX && size_of::<Event>() == 1024);
const _: Event = Event {
    timestamp: 0u32,
    kind: 0u32,
    payload: [0u32; Event::PAYLOAD_WORDS],
};

fields! {
    Event { payload: [u32; 254] }
    EventStats { delivered: u64, dropped: u64, rate_limited: u64 }
    HeapStats {
        live_bytes: u64, free_bytes: u64, bump_bytes: u64, high_water_bytes: u64, allocations: u64,
        reused: u64, shared_pops: u64, steals: u64, bumps: u64, failures: u64, bad_sizes: u64,
        clears: u64, frees: u64, overflows: u64, double_frees: u64, stale_frees: u64,
        transfers: u64, sweeps: u64, batch: u32,
    }
    Pressure { heap: u32, failures: u32, live_bytes: u64, capacity_bytes: u64 }
    PoolStats { buffers: usize, reserved_bytes: u64, live_bytes: u64, pending_bytes: u64 }
}

functions! {
    |error| match error {
        Error::OverBudget { needed, budget, live, pending, .. } => [needed, budget, live, pending],
        _ => any(),
    } => fn(Error) -> [u64; 4];
    gpu::read_buffer::<u8> => fn(&Device, &Buffer, std::ops::Range<u64>) -> Result<Vec<u8>>;
    gpu::request_device => fn() -> Result<(Device, Queue)>;

    EventConfig::poll_interval => fn(EventConfig, Duration) -> EventConfig;
    EventConfig::rate_limit => fn(EventConfig, u32) -> EventConfig;
    EventRing::new => fn(&Device, EventConfig, Box<dyn FnMut(&Event) + Send>) -> Result<EventRing>;
    EventRing::wgsl => fn(&EventRing, u32, u32) -> String;
    EventRing::bind_entry => fn(&EventRing, u32) -> BindGroupEntry<'_>;
    EventRing::layout_entry => fn(u32) -> BindGroupLayoutEntry;
    EventRing::log => fn(&EventRing, u32, &[u32]) -> Result<()>;
    EventRing::flush => fn(&EventRing) -> Result<()>;
    |ring, work| ring.paused::<u8>(work) => fn(&EventRing, Box<dyn FnOnce() -> u8 + '_>) -> u8;
    EventRing::stats => fn(&EventRing) -> EventStats;

    Fence::after => fn(&Device, &CommandEncoder) -> Fence;
    Fence::submitted => fn(&Device) -> Fence;
    Fence::is_done => fn(&Fence) -> bool;

    |name, bytes| HeapConfig::new(name, bytes) => fn(&str, u64) -> HeapConfig<'_>;
    HeapConfig::node_pool => fn(&'static str, u32, u32) -> Config;
    HeapConfig::max_block => fn(Config, u32) -> Config;
    HeapConfig::lists => fn(Config, u32) -> Config;
    HeapConfig::list_depth => fn(Config, u32) -> Config;
    |covariant, ring| covariant.events(ring) => for<'r> fn(Config, &'r EventRing) -> HeapConfig<'r>;
    Heap::new => fn(&Device, &HeapConfig<'_>) -> Result<Heap>;
    Heap::wgsl => fn(&Heap, u32, u32) -> String;
    Heap::bind_entries => fn(&Heap, u32) -> [BindGroupEntry<'_>; 2];
    Heap::layout_entries => fn(u32) -> [BindGroupLayoutEntry; 2];
    Heap::collect => fn(&Heap, &mut CommandEncoder);
    Heap::coalesce => fn(&Heap, &mut CommandEncoder);
    Heap::generation => fn(&Heap) -> u64;
    Heap::free_older_than => fn(&Heap, &mut CommandEncoder, u64) -> Result<()>;
    Heap::stats => fn(&Heap) -> Result<HeapStats>;
    Heap::buffer => fn(&Heap) -> &Buffer;
    Heap::byte_offset => fn(&Heap, u32) -> Option<u64>;
    Heap::capacity_bytes => fn(&Heap) -> u64;
    Heap::overhead_bytes => fn(&Heap) -> u64;
    Heap::id => fn(&Heap) -> u32;
    HeapStats::live_blocks => fn(&HeapStats) -> u64;
    Pressure::from_event => fn(&Event) -> Option<Pressure>;

    PoolConfig::new => fn(BufferUsages) -> PoolConfig;
    PoolConfig::buffer_size => fn(PoolConfig, u64) -> PoolConfig;
    PoolConfig::budget => fn(PoolConfig, u64) -> PoolConfig;
    BufferPool::new => fn(&Device, PoolConfig) -> Result<BufferPool>;
    BufferPool::alloc => fn(&mut BufferPool, u64, Access) -> Result<PoolRange>;
    BufferPool::alloc_strided => fn(&mut BufferPool, u64, u64, Access) -> Result<PoolRange>;
    BufferPool::free => fn(&mut BufferPool, PoolRange) -> Result<()>;
    BufferPool::free_now => fn(&mut BufferPool, PoolRange) -> Result<()>;
    BufferPool::retire => fn(&mut BufferPool, Fence);
    BufferPool::shrink => fn(&mut BufferPool);
    BufferPool::buffer => fn(&BufferPool, PoolRange) -> Result<&Buffer>;
    BufferPool::slice => fn(&BufferPool, PoolRange) -> Result<BufferSlice<'_>>;
    BufferPool::binding => fn(&BufferPool, PoolRange) -> Result<BindingResource<'_>>;
    BufferPool::stats => fn(&BufferPool) -> PoolStats;
    PoolRange::offset => fn(&PoolRange) -> u64;
    PoolRange::size => fn(&PoolRange) -> u64;

    UploadRing::new => fn(&Device, BufferUsages, u64) -> Result<UploadRing>;
    UploadRing::upload::<bool> => fn(&mut UploadRing, &[bool]) -> Result<Upload>;
    UploadRing::upload_strided::<bool> => fn(&mut UploadRing, &[bool], u64) -> Result<Upload>;
    UploadRing::try_upload::<bool> => fn(&mut UploadRing, &[bool]) -> Result<Option<Upload>>;
    UploadRing::try_upload_strided::<bool>
        => fn(&mut UploadRing, &[bool], u64) -> Result<Option<Upload>>;
    UploadRing::end_frame => fn(&mut UploadRing, &CommandEncoder) -> Result<()>;
    UploadRing::flush => fn(&mut UploadRing) -> Result<()>;
    UploadRing::buffer => fn(&UploadRing) -> &Buffer;
    UploadRing::slice => fn(&UploadRing, Upload) -> Result<BufferSlice<'_>>;
    UploadRing::binding => fn(&UploadRing, Upload) -> Result<BindingResource<'_>>;
    UploadRing::capacity => fn(&UploadRing) -> u64;
    UploadRing::used => fn(&mut UploadRing) -> u64;
    Upload::offset => fn(&Upload) -> u64;
    Upload::size => fn(&Upload) -> u64;
}
