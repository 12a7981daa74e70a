//! Ranges of large buffers, allocated by the host.

mod growth;
mod ranges;
mod shelf;
mod types;

pub use types::{Access, PoolConfig, PoolRange, PoolStats};

use super::Fence;
use super::device::{HeldDevice, catching, new_buffer};
use super::error::{Error, check_range};
use ranges::{Revoked, Ticket};
use shelf::Shelf;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use wgpu::{BufferUsages, Device};

/// Keeps offsets and sizes within a `u32`.
const MAX_BUFFER_BYTES: u64 = 1 << 31;
const MAX_STRIDE: u64 = 1 << 16;
/// How many calls to `retire` an empty buffer is kept for.
const IDLE_RETIRES: u64 = 16;
/// Ranges of different lanes never share a buffer. The first two lanes are those of [`Access`].
const LANES: usize = 16;
/// A shelf's number is `tier * LANES + lane`, and takes this many bits of a range.
const SHELF_BITS: u32 = 9;

/// A new range: its shelf, itself and its first unit.
type Place = (usize, Ticket, u32);
/// A freed range: its shelf, its units and itself.
type Pending = (usize, u32, Revoked);

/// Aligned ranges out of a few large buffers, allocated and freed in constant time.
///
/// ```no_run
/// use banditalloc::gpu::{Access, BufferPool, Fence, PoolConfig, request_device, wgpu};
///
/// let (device, queue) = request_device()?;
/// let mut pool = BufferPool::new(&device, PoolConfig::new(wgpu::BufferUsages::STORAGE))?;
/// let input = pool.alloc(1000, Access::ReadOnly)?;
/// queue.write_buffer(pool.buffer(input)?, input.offset(), &[7; 1000]);
///
/// let encoder = device.create_command_encoder(&Default::default());
/// // Record commands that use `pool.binding(input)?` here.
/// pool.free(input)?;
/// pool.retire(Fence::after(&device, &encoder));
/// queue.submit([encoder.finish()]);
/// # Ok::<(), banditalloc::gpu::Error>(())
/// ```
#[derive(Debug)]
pub struct BufferPool {
    device: HeldDevice,
    id: u32,
    config: PoolConfig,
    /// Ranges are whole units of `1 << unit_shift` bytes.
    unit_shift: u32,
    max_range: u64,
    max_binding: u64,
    shelves: Vec<Shelf>,
    buffers: usize,
    reserved_bytes: u64,
    /// Units in ranges that are live or pending, and in the pending ones alone.
    used: u64,
    pending: u64,
    unfenced: Vec<Pending>,
    fenced: VecDeque<(Fence, Vec<Pending>)>,
    retires: u64,
}

impl BufferPool {
    /// Makes a pool with no buffers yet.
    ///
    /// # Errors
    /// If the usage is mappable or not supported, or a size is zero or beyond the device's limit.
    pub fn new(device: &Device, mut config: PoolConfig) -> Result<Self, Error> {
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        let (limits, usage) = (device.limits(), config.usage);
        if usage.intersects(BufferUsages::MAP_READ | BufferUsages::MAP_WRITE) {
            let reason = "a pool's buffers cannot be mappable: mapping one range would lock all";
            return Err(Error::Invalid(reason.into()));
        }
        catching(device, || new_buffer(device, "usage check", 4, usage))?;

        let (mut unit, mut max_binding) = (wgpu::COPY_BUFFER_ALIGNMENT, 0);
        if usage.contains(BufferUsages::STORAGE) {
            unit = unit.max(limits.min_storage_buffer_offset_alignment.into());
            max_binding = limits.max_storage_buffer_binding_size;
        }
        if usage.contains(BufferUsages::UNIFORM) {
            unit = unit.max(limits.min_uniform_buffer_offset_alignment.into());
            max_binding = max_binding.max(limits.max_uniform_buffer_binding_size);
        }
        if usage.contains(BufferUsages::QUERY_RESOLVE) {
            unit = unit.max(wgpu::QUERY_RESOLVE_BUFFER_ALIGNMENT);
        }
        let max_range = limits.max_buffer_size.min(MAX_BUFFER_BYTES) / unit * unit;
        check_range("the pool's buffer size", config.buffer_size, 1..=max_range)?;
        check_range("the pool's budget", config.budget, 1..=u64::MAX)?;
        // One buffer must not take the whole budget, or the other kind of access would get none.
        let buffer_size = config.buffer_size.min(config.budget.div_ceil(4));
        config.buffer_size = buffer_size.next_multiple_of(unit);
        config.first_size = (config.first_size.next_multiple_of(unit)).min(config.buffer_size);
        config.budget = config.budget.div_ceil(unit).saturating_mul(unit);
        Ok(Self {
            device: HeldDevice::new(device),
            id: NEXT_ID.fetch_add(1 << SHELF_BITS, Relaxed),
            config,
            unit_shift: unit.ilog2(),
            max_range,
            max_binding,
            shelves: Vec::new(),
            buffers: 0,
            reserved_bytes: 0,
            used: 0,
            pending: 0,
            unfenced: Vec::new(),
            fenced: VecDeque::new(),
            retires: 0,
        })
    }

    /// A range of `size` bytes with any contents, at an offset that the device accepts for the
    /// pool's usage.
    ///
    /// # Errors
    /// If the size is zero or larger than a buffer can be, or the budget or the device's memory is
    /// spent. Every live range stays as it was.
    #[inline]
    pub fn alloc(&mut self, size: u64, access: Access) -> Result<PoolRange, Error> {
        self.alloc_units(size, 1, access as usize)
    }

    /// The same, at an offset that is also a multiple of `stride`, such as a vertex's size.
    ///
    /// # Errors
    /// As [`alloc`](Self::alloc), and if the stride is zero or over 65,536.
    pub fn alloc_strided(
        &mut self,
        size: u64,
        stride: u64,
        access: Access,
    ) -> Result<PoolRange, Error> {
        check_range("the stride", stride, 1..=MAX_STRIDE)?;
        // The least common multiple of the stride and the unit, in units.
        let align = stride >> stride.trailing_zeros().min(self.unit_shift);
        self.alloc_units(size, align as u32, access as usize)
    }

    /// A writable range that shares no buffer with any of `inputs`. A pass can write it while it
    /// binds those read-only, even if they are what earlier passes wrote, and a copy can go
    /// between them.
    ///
    /// ```no_run
    /// # use banditalloc::gpu::{Access, BufferPool, PoolConfig, request_device, wgpu};
    /// # let (device, _queue) = request_device()?;
    /// # let mut pool = BufferPool::new(&device, PoolConfig::new(wgpu::BufferUsages::STORAGE))?;
    /// let mut input = pool.alloc(4096, Access::Writable)?;
    /// for _pass in 0..10 {
    ///     let output = pool.alloc_apart(4096, &[input])?;
    ///     // Record a pass that reads `input` and writes `output` here.
    ///     pool.free(input)?;
    ///     input = output;
    /// }
    /// # Ok::<(), banditalloc::gpu::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`alloc`](Self::alloc), if an input is not live in this pool, and if the inputs lie in
    /// all 15 sets of writable buffers, which takes at least 15 of them.
    pub fn alloc_apart(&mut self, size: u64, inputs: &[PoolRange]) -> Result<PoolRange, Error> {
        let mut taken = 1u32 << Access::ReadOnly as usize;
        for &input in inputs {
            self.buffer(input)?;
            taken |= 1 << (self.shelf_of(input)? % LANES);
        }
        let lane = taken.trailing_ones() as usize;
        if lane == LANES {
            let reason = format!(
                "the inputs lie in all {} sets of writable buffers",
                LANES - 1
            );
            return Err(Error::Invalid(reason));
        }
        self.alloc_units(size, 1, lane)
    }

    /// Frees a range. It is reused only after the fence of the next [`retire`](Self::retire), so
    /// commands that are recorded or running still see its contents.
    ///
    /// # Errors
    /// If the range is already free, or from another pool.
    #[inline]
    pub fn free(&mut self, range: PoolRange) -> Result<(), Error> {
        let pending = self.revoke(range)?;
        self.pending += u64::from(pending.1);
        self.unfenced.push(pending);
        Ok(())
    }

    /// Frees for immediate reuse a range that no recorded or running command uses.
    ///
    /// # Errors
    /// As [`free`](Self::free).
    #[inline]
    pub fn free_now(&mut self, range: PoolRange) -> Result<(), Error> {
        let pending = self.revoke(range)?;
        self.release(pending);
        Ok(())
    }

    /// Makes the ranges freed since the last call wait for `fence`, which must follow every
    /// command that uses them. Call it once a frame or submission.
    ///
    /// It also takes back the ranges whose fences are done, and releases the buffers that have
    /// stayed empty for 16 calls.
    pub fn retire(&mut self, fence: Fence) {
        if !self.unfenced.is_empty() {
            let next = Vec::with_capacity(self.unfenced.len());
            let batch = std::mem::replace(&mut self.unfenced, next);
            self.fenced.push_back((fence, batch));
        }
        self.reclaim();
        self.retires += 1;
        if let Some(deadline) = self.retires.checked_sub(IDLE_RETIRES) {
            self.drop_empty(|_, _, since| since <= deadline);
        }
    }

    /// Takes back the ranges whose fences are done, and releases every empty buffer now.
    pub fn shrink(&mut self) {
        self.poll();
        self.drop_empty(|_, _, _| true);
    }

    /// The buffer that a live range lies in.
    ///
    /// # Errors
    /// As [`free`](Self::free).
    #[inline]
    pub fn buffer(&self, range: PoolRange) -> Result<&wgpu::Buffer, Error> {
        let shelf = &self.shelves[self.shelf_of(range)?];
        shelf.buffer_of(range.ticket).ok_or(Error::StaleRange)
    }

    /// A live range as a slice, for vertices and indices.
    ///
    /// # Errors
    /// As [`free`](Self::free).
    pub fn slice(&self, range: PoolRange) -> Result<wgpu::BufferSlice<'_>, Error> {
        let bytes = range.offset()..range.offset() + range.size();
        Ok(self.buffer(range)?.slice(bytes))
    }

    /// A live range as a resource for a bind group.
    ///
    /// # Errors
    /// As [`free`](Self::free), and if the device allows no binding so large for the pool's usage.
    pub fn binding(&self, range: PoolRange) -> Result<wgpu::BindingResource<'_>, Error> {
        let what = "the size of a binding for this pool's usage";
        check_range(what, range.size(), 0..=self.max_binding)?;
        Ok(wgpu::BindingResource::Buffer(wgpu::BufferBinding {
            buffer: self.buffer(range)?,
            offset: range.offset(),
            size: wgpu::BufferSize::new(range.size()),
        }))
    }

    /// How the pool's memory is used. It takes constant time.
    pub fn stats(&self) -> PoolStats {
        PoolStats {
            buffers: self.buffers,
            reserved_bytes: self.reserved_bytes,
            live_bytes: (self.used - self.pending) << self.unit_shift,
            pending_bytes: self.pending << self.unit_shift,
        }
    }

    #[inline(always)]
    fn alloc_units(&mut self, size: u64, align: u32, lane: usize) -> Result<PoolRange, Error> {
        check_range("the size of a range", size, 1..=self.max_range)?;
        let (shelf, len) = (self.tier(size) * LANES + lane, self.units(size as u32));
        let (shelf, ticket, start) = match self.take(shelf, len, align) {
            Some(found) => found,
            None => self.alloc_slowly(shelf, len, align)?,
        };
        self.used += u64::from(len);
        Ok(PoolRange {
            ticket,
            shelf: self.id | shelf as u32,
            offset: start << self.unit_shift,
            size: (size as u32).next_multiple_of(wgpu::COPY_BUFFER_ALIGNMENT as u32),
        })
    }

    /// Tier 0 holds the ordinary buffers, and each further tier those of one more doubling. That
    /// keeps a small range from pinning a buffer that was made for a huge one.
    #[inline(always)]
    fn tier(&self, size: u64) -> usize {
        match size <= self.config.buffer_size {
            true => 0,
            false => ((size - 1) / self.config.buffer_size).ilog2() as usize + 1,
        }
    }

    #[inline(always)]
    fn take(&mut self, shelf: usize, len: u32, align: u32) -> Option<Place> {
        let (ticket, start) = self.shelves.get_mut(shelf)?.ranges.alloc(len, align)?;
        Some((shelf, ticket, start))
    }

    #[inline]
    fn units(&self, bytes: u32) -> u32 {
        ((bytes - 1) >> self.unit_shift) + 1
    }

    #[inline]
    fn shelf_of(&self, range: PoolRange) -> Result<usize, Error> {
        match (range.shelf ^ self.id) as usize {
            shelf if shelf < self.shelves.len() => Ok(shelf),
            _ => Err(Error::ForeignRange),
        }
    }

    #[inline]
    fn revoke(&mut self, range: PoolRange) -> Result<Pending, Error> {
        let shelf = self.shelf_of(range)?;
        match self.shelves[shelf].ranges.revoke(range.ticket) {
            Some(revoked) => Ok((shelf, self.units(range.size), revoked)),
            None => Err(Error::StaleRange),
        }
    }

    #[inline]
    fn release(&mut self, (shelf, len, range): Pending) {
        self.used -= u64::from(len);
        self.shelves[shelf].release(range, self.retires);
    }

    /// Lets wgpu notice finished work, without waiting, and reclaims.
    fn poll(&mut self) {
        // The first reclaim also moves a dropped encoder's fence to the queue.
        self.reclaim();
        if !self.fenced.is_empty() && self.device.poll(wgpu::PollType::Poll).is_ok() {
            self.reclaim();
        }
    }

    fn reclaim(&mut self) {
        while let Some((_, batch)) = self.fenced.pop_front_if(|(fence, _)| fence.is_done()) {
            for range in batch {
                self.pending -= u64::from(range.1);
                self.release(range);
            }
        }
    }
}
