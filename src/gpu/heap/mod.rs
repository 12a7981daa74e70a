//! The in-shader heap: its buffers, its WGSL and its passes.

mod books;
mod config;
mod geometry;
mod source;
mod stats;
mod tuner;

pub use config::HeapConfig;
pub use stats::{HeapStats, Pressure};

use super::device::{HeldDevice, catching, new_buffer, read_buffer, record_write};
use super::error::{Error, check_range};
use super::kernels::{Kernels, bind_entry, layout_entry};
use books::Header;
use bytemuck::cast_slice;
use geometry::Geometry;
use source::{EXPIRE_UNITS, LANES};
use std::mem::offset_of;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use tuner::Tuner;
use wgpu::{BindGroupEntry, BindGroupLayoutEntry, Buffer, BufferUsages, CommandEncoder, Device};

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
    name: String,
    id: u32,
    geometry: Geometry,
    data: Buffer,
    books: Buffer,
    kernels: Kernels,
    tuner: Mutex<Tuner>,
    generation: AtomicU64,
}

impl Heap {
    /// Makes an empty, zeroed heap and compiles its passes.
    ///
    /// # Errors
    /// If a value in `config` is beyond its limit or the device's, or the device is out of memory.
    pub fn new(device: &Device, config: &HeapConfig<'_>) -> Result<Self, Error> {
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        let name = config.name;
        check_name(name)?;
        let geometry = Geometry::new(config, &device.limits())?;
        let id = NEXT_ID.fetch_add(1, Relaxed);
        catching(device, || {
            let drawable = BufferUsages::VERTEX | BufferUsages::INDEX;
            let size = geometry.bytes(geometry.units);
            let data = new_buffer(device, name, size, BufferUsages::STORAGE | drawable);
            let books = new_buffer(device, name, geometry.books_bytes(), BufferUsages::STORAGE);
            let (queue, pages) = (device.queue(), geometry.opening_pages());
            queue.write_buffer(&books, 0, &geometry.opening_books());
            queue.write_buffer(&books, geometry.bump_slots_offset(), cast_slice(&pages));

            let source = source::passes(&geometry, id, config.events.map(|ring| ring.wgsl(0, 2)));
            let mut entry_points = vec!["settle", "publish", "refill", "expire"];
            if geometry.sweeps() {
                entry_points.extend(["survey", "carve"]);
            }
            let mut buffers = vec![&data, &books];
            buffers.extend(config.events.map(|ring| ring.buffer()));
            Self {
                kernels: Kernels::new(device, &source, &entry_points, &buffers),
                tuner: Mutex::new(Tuner::new(device)),
                generation: AtomicU64::new(0),
                device: HeldDevice::new(device),
                name: name.into(),
                id,
                geometry,
                data,
                books,
            }
        })
    }

    /// The WGSL library to put before or after your own code. It declares two storage buffers in
    /// `group`, at `binding` and the one after.
    pub fn wgsl(&self, group: u32, binding: u32) -> String {
        source::library(&self.geometry, &self.name, group, binding)
    }

    /// The two buffers, for a bind group.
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

    /// Records the pass that starts a new generation. It makes freed blocks allocatable, refills
    /// and rebalances the lists, coalesces if memory is short, and updates the statistics.
    ///
    /// It never waits, and any number may be recorded in one encoder.
    pub fn collect(&self, encoder: &mut CommandEncoder) {
        let geometry = &self.geometry;
        let mut pass = encoder.begin_compute_pass(&Default::default());
        let mut run = |entry_point, invocations: u32, rows| {
            (self.kernels).dispatch(&mut pass, entry_point, invocations.div_ceil(LANES), rows);
        };
        run("settle", geometry.lists, geometry.rows());
        if geometry.sweeps() {
            run("survey", geometry.pages(), 1);
            run("carve", geometry.pages(), 1);
        }
        run("publish", LANES, 1);
        run("refill", geometry.lists, geometry.rows());
        drop(pass);
        self.generation.fetch_add(1, Relaxed);
        if let Ok(mut tuner) = self.tuner.try_lock() {
            tuner.step(&self.device, encoder, &self.books, geometry.header_offset());
        }
    }

    /// Records a [`collect`](Self::collect) that coalesces even if memory is not short.
    pub fn coalesce(&self, encoder: &mut CommandEncoder) {
        self.set(encoder, offset_of!(Header, sweep_forced), &[1]);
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
        self.set(encoder, offset_of!(Header, expire_age), &limits);
        let groups = self.geometry.units.div_ceil(EXPIRE_UNITS);
        let mut pass = encoder.begin_compute_pass(&Default::default());
        self.kernels.dispatch(&mut pass, "expire", groups, 1);
        Ok(())
    }

    /// Waits for the work submitted so far, and returns the statistics as of its last collect.
    ///
    /// # Errors
    /// If the device is lost.
    pub fn stats(&self) -> Result<HeapStats, Error> {
        let start = self.geometry.header_offset();
        let bytes = start..start + size_of::<Header>() as u64;
        let header = read_buffer(&self.device, &self.books, bytes)?;
        Ok(HeapStats::new(&header[0], &self.geometry))
    }

    /// The buffer that the blocks lie in. It can be copied, and drawn as vertices or indices.
    pub fn buffer(&self) -> &Buffer {
        &self.data
    }

    /// Where a handle's block starts in [`buffer`](Self::buffer); `None` if the handle is null or
    /// points outside it. This does not tell whether the block is live.
    pub fn byte_offset(&self, handle: u32) -> Option<u64> {
        let unit = (handle % (1 << self.geometry.index_bits())).checked_sub(1)?;
        (unit < self.geometry.units).then(|| self.geometry.bytes(unit))
    }

    /// The size of the heap in bytes.
    pub fn capacity_bytes(&self) -> u64 {
        self.data.size()
    }

    /// The GPU memory that the heap uses besides, for its lists and block states.
    pub fn overhead_bytes(&self) -> u64 {
        self.books.size()
    }

    /// A number that tells this heap's [`Pressure`] events from those of others.
    pub fn id(&self) -> u32 {
        self.id
    }

    fn set(&self, encoder: &mut CommandEncoder, header_field: usize, words: &[u32]) {
        let offset = self.geometry.header_offset() + header_field as u64;
        record_write(
            &self.device,
            encoder,
            &self.books,
            offset,
            cast_slice(words),
        );
    }
}

fn check_name(name: &str) -> Result<(), Error> {
    let allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '_');
    if name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(allowed)
        && name != "event"
    {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "a heap's name is a lower-case identifier other than \"event\", but this is {name:?}"
    )))
}
