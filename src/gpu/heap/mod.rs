//! The in-shader heap: its buffers, its WGSL and its passes.

mod blueprint;
mod books;
mod config;
mod geometry;
mod host;
mod monitor;
mod source;
mod stats;
mod tuner;

pub use blueprint::Blueprint;
pub use config::HeapConfig;
pub use stats::{HeapStats, Pressure};

use super::device::{HeldDevice, catching, new_buffer, read_buffer, record_write};
use super::error::{Error, check_range};
use super::kernels::{Kernels, bind_entry, layout_entry, storage_entry};
use books::Header;
use bytemuck::cast_slice;
use monitor::Monitor;
use source::Dispatch;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};
use wgpu::{BindGroupEntry, BindGroupLayoutEntry, Buffer, BufferUsages, CommandEncoder, Device};

/// Makes the host's calls. It is compiled at the first, as most programs make none.
#[derive(Debug)]
struct Server {
    kernel: Kernels,
    calls: Buffer,
}

/// Memory that compute shaders allocate and free themselves.
///
/// Put [`wgsl`](Self::wgsl) in your shader, bind [`bind_entries`](Self::bind_entries), and record
/// a [`collect`](Self::collect) whenever freed blocks should become allocatable again.
/// `examples/gpu_heap.rs` is a whole program.
///
/// ```no_run
/// use banditalloc::gpu::{Heap, HeapConfig, request_device};
///
/// let (device, queue) = request_device()?;
/// let heap = Heap::new(&device, &HeapConfig::new("heap", 16 << 20))?;
/// let shader = heap.wgsl(0, 0)
///     + "@compute @workgroup_size(64)
///        fn main(@builtin(workgroup_id) group: vec3<u32>) {
///            let block = heap_alloc(group.x, 100u);
///            if block != HEAP_NULL {
///                heap_store(block, 0u, 42u);
///                heap_free(group.x, block);
///            }
///        }";
///
/// let mut encoder = device.create_command_encoder(&Default::default());
/// // Dispatch the shader here.
/// heap.collect(&mut encoder);
/// queue.submit([encoder.finish()]);
/// assert_eq!(heap.stats()?.live_bytes, 0);
/// # Ok::<(), banditalloc::gpu::Error>(())
/// ```
#[derive(Debug)]
pub struct Heap {
    device: HeldDevice,
    id: u32,
    blueprint: Blueprint,
    data: Buffer,
    books: Buffer,
    kernels: Kernels,
    collect: Vec<Dispatch>,
    server: OnceLock<Server>,
    monitor: Mutex<Monitor>,
    generation: AtomicU64,
}

impl Heap {
    /// Makes an empty, zeroed heap and compiles its passes.
    ///
    /// # Errors
    /// If a value in `config` is beyond its limit or the device's, or the device is out of memory.
    pub fn new(device: &Device, config: &HeapConfig<'_>) -> Result<Self, Error> {
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        let limits = device.limits();
        let max_bytes = (limits.max_storage_buffer_binding_size).min(limits.max_buffer_size);
        let blueprint = Blueprint::new(config, max_bytes)?;
        let id = NEXT_ID.fetch_add(1, Relaxed);
        catching(device, || {
            let buffer = |size, usage| new_buffer(device, config.name, size, usage);
            let drawable = BufferUsages::VERTEX | BufferUsages::INDEX | BufferUsages::INDIRECT;
            let data = buffer(blueprint.data_bytes(), BufferUsages::STORAGE | drawable);
            let books = buffer(blueprint.books_bytes(), BufferUsages::STORAGE);
            (device.queue()).write_buffer(&books, 0, &blueprint.opening_books());

            let geometry = &blueprint.geometry;
            let source = source::passes(geometry, id, config.events.map(|ring| ring.wgsl(0, 2)));
            let collect = blueprint.collect_dispatches();
            let mut entry_points: Vec<_> = collect.iter().map(|dispatch| dispatch.0).collect();
            entry_points.push(source::expire_dispatch(geometry).0);
            let mut buffers = vec![&data, &books];
            buffers.extend(config.events.map(|ring| ring.buffer()));
            Self {
                kernels: Kernels::new(device, &source, &entry_points, &buffers),
                monitor: Mutex::new(Monitor::new(device, &books, geometry)),
                server: OnceLock::new(),
                generation: AtomicU64::new(0),
                device: HeldDevice::new(device),
                id,
                blueprint,
                collect,
                data,
                books,
            }
        })
    }

    /// The WGSL library to put before or after your own code. It declares two storage buffers in
    /// `group`, at `binding` and the one after.
    pub fn wgsl(&self, group: u32, binding: u32) -> String {
        self.blueprint.wgsl(group, binding)
    }

    /// The two buffers, for a bind group. An automatic layout has both only if the shader allocates,
    /// frees or calls `heap_use_bindings()`.
    pub fn bind_entries(&self, binding: u32) -> [BindGroupEntry<'_>; 2] {
        [
            bind_entry(binding, &self.data),
            bind_entry(binding + 1, &self.books),
        ]
    }

    /// The two buffers, for an explicit bind group layout.
    pub fn layout_entries(binding: u32) -> [BindGroupLayoutEntry; 2] {
        [binding, binding + 1].map(layout_entry)
    }

    /// The WGSL for a shader of any stage that only reads blocks: `heap_word` and the loads. It
    /// declares one read-only storage buffer.
    pub fn read_only_wgsl(&self, group: u32, binding: u32) -> String {
        self.blueprint.read_only_wgsl(group, binding)
    }

    /// The buffer of [`read_only_wgsl`](Self::read_only_wgsl), for a bind group.
    pub fn read_only_bind_entry(&self, binding: u32) -> BindGroupEntry<'_> {
        bind_entry(binding, &self.data)
    }

    /// The same, for an explicit bind group layout.
    pub fn read_only_layout_entry(
        binding: u32,
        visibility: wgpu::ShaderStages,
    ) -> BindGroupLayoutEntry {
        storage_entry(binding, visibility, true)
    }

    /// Records the pass that starts a new generation. It makes freed blocks allocatable, joins them
    /// to their free neighbours, clears some if there is a budget, and updates the statistics.
    ///
    /// It never waits, and any number may be recorded in one encoder.
    pub fn collect(&self, encoder: &mut CommandEncoder) {
        self.kernels.run(encoder, &self.collect);
        self.generation.fetch_add(1, Relaxed);
        if let Ok(mut monitor) = self.monitor.try_lock()
            && monitor.receive(&self.device)
        {
            monitor.request(encoder);
        }
    }

    /// The same as [`collect`](Self::collect), which always coalesces.
    pub fn coalesce(&self, encoder: &mut CommandEncoder) {
        self.collect(encoder);
    }

    /// The generation of the blocks that commands recorded now will allocate: the number of
    /// collects recorded so far. That holds if encoders are submitted in the order of recording.
    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    /// Records a pass that frees every block allocated before `generation`, reachable or not.
    /// Like any other frees, these take effect at the next collect.
    ///
    /// # Errors
    /// If `generation` is still to come.
    pub fn free_older_than(
        &self,
        encoder: &mut CommandEncoder,
        generation: u64,
    ) -> Result<(), Error> {
        let now = self.generation();
        check_range("the generation", generation, 0..=now)?;
        // The age frees nothing early if a recorded collect is never submitted, and the number
        // frees nothing early if a later one is submitted first.
        let age = u32::try_from(now - generation).unwrap_or(u32::MAX);
        let limits = [age, generation as u32];
        let offset = offset_of!(Header, expire_age) as u64;
        record_write(
            &self.device,
            encoder,
            &self.books,
            offset,
            cast_slice(&limits),
        );
        let expire = source::expire_dispatch(&self.blueprint.geometry);
        self.kernels.run(encoder, &[expire]);
        Ok(())
    }

    /// Waits for the work submitted so far, and returns the statistics as of its last collect.
    ///
    /// # Errors
    /// If the device is lost.
    pub fn stats(&self) -> Result<HeapStats, Error> {
        let bytes = 0..Blueprint::STATS_BYTES as u64;
        (self.blueprint).stats(&read_buffer(&self.device, &self.books, bytes)?)
    }

    /// The latest statistics to have reached the host. It never waits, so it suits a render loop.
    ///
    /// They lag by the frames in flight, and [`HeapStats::collects`] tells by how much. If no newer
    /// ones are on their way, this submits a small copy to fetch them.
    pub fn latest_stats(&self) -> HeapStats {
        // A lost device leaves the last statistics standing.
        let _ = self.device.poll(wgpu::PollType::Poll);
        let mut monitor = self.monitor.lock().unwrap_or_else(PoisonError::into_inner);
        let idle = monitor.receive(&self.device);
        let stats = HeapStats::new(monitor.latest(), &self.blueprint.geometry);
        if idle && stats.collects != self.generation() as u32 {
            let _ = catching(&self.device, || {
                let mut encoder = self.device.create_command_encoder(&Default::default());
                monitor.request(&mut encoder);
                // Submitting runs callbacks, which may come back here.
                drop(monitor);
                self.device.queue().submit([encoder.finish()]);
            });
        }
        stats
    }

    /// The buffer that the blocks lie in. It can be copied, drawn as vertices or indices, and used
    /// for indirect arguments. A few KiB that belong to no block may follow the capacity.
    pub fn buffer(&self) -> &Buffer {
        &self.data
    }

    /// Where a handle's block starts in [`buffer`](Self::buffer); `None` if the handle is null or
    /// points outside it. This does not tell whether the block is live.
    pub fn byte_offset(&self, handle: u32) -> Option<u64> {
        self.blueprint.byte_offset(handle)
    }

    /// The size of the heap in bytes.
    pub fn capacity_bytes(&self) -> u64 {
        let geometry = &self.blueprint.geometry;
        geometry.bytes(geometry.units)
    }

    /// The GPU memory that the heap uses besides, for its books.
    pub fn overhead_bytes(&self) -> u64 {
        self.books.size() + self.blueprint.geometry.guard_bytes
    }

    /// A number that tells this heap's [`Pressure`] events from those of others.
    pub fn id(&self) -> u32 {
        self.id
    }
}
