//! A ring of data that the host writes for one frame and the GPU reads once.

use super::Fence;
use super::device::{HeldDevice, catching, new_buffer};
use super::error::{Error, check_range};
use crate::ring::Offsets;
use bytemuck::NoUninit;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fmt, thread};
use wgpu::{BufferUsages, COPY_BUFFER_ALIGNMENT, CommandEncoder, Device, PollError, PollType};

/// Keeps offsets within a `u32`, as dynamic offsets are.
const MAX_CAPACITY: u64 = 1 << 31;
const MAX_STRIDE: u64 = 1 << 16;
/// wgpu can wait only for the newest submission, so a wait for an older one goes in steps.
const WAIT_STEP: Duration = Duration::from_micros(500);
/// Time for another thread to submit a frame, or to deliver the signal that it took from wgpu.
const GRACE: Duration = Duration::from_secs(1);

/// One buffer for each frame's uniforms, vertices and other data that shaders only read.
///
/// An upload is a bump and a copy on the host. Ending the frame sends all its data at once, and
/// its space is reused when its submission has run.
///
/// ```no_run
/// use banditalloc::gpu::{UploadRing, request_device, wgpu};
///
/// let (device, queue) = request_device()?;
/// let mut ring = UploadRing::new(&device, wgpu::BufferUsages::UNIFORM, 1 << 20)?;
/// for frame in 0..1000 {
///     let encoder = device.create_command_encoder(&Default::default());
///     let time = ring.upload(&[frame as f32 / 60.0])?;
///     // Record commands that use `ring.binding(time)?` here.
///     ring.end_frame(&encoder)?;
///     queue.submit([encoder.finish()]);
/// }
/// # Ok::<(), banditalloc::gpu::Error>(())
/// ```
pub struct UploadRing {
    device: HeldDevice,
    buffer: wgpu::Buffer,
    /// `offsets` counts units of `1 << unit_shift` bytes, the alignment that the usage needs.
    unit_shift: u32,
    max_binding: u64,
    offsets: Offsets,
    frame: Frame,
    /// Each ended frame and where it stops, oldest first.
    in_flight: VecDeque<(Fence, usize)>,
    /// Data that has yet to go to the queue.
    staged: Vec<u8>,
    /// Where in the buffer each run of `staged` goes. A wrap starts a second run.
    runs: Vec<(u64, Range<usize>)>,
}

/// The frame being written. Sizes are in units.
struct Frame {
    /// No other frame of any ring has it.
    id: u64,
    end: Option<usize>,
    units: u64,
    /// The most that strides can add to `units`.
    padding: u64,
    /// The largest upload, with the most padding that it can have.
    largest: u64,
}

impl Frame {
    fn new() -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            end: None,
            units: 0,
            padding: 0,
            largest: 0,
        }
    }

    fn with(&self, units: u64, align: u64) -> Self {
        Self {
            units: self.units + units,
            padding: self.padding + align - 1,
            largest: self.largest.max(units + align - 1),
            ..*self
        }
    }

    /// A capacity that holds the frame wherever it starts: a wrap skips less than one upload.
    fn sure_fit(&self) -> u64 {
        self.units + self.padding + self.largest - 1
    }
}

/// Where some data lies in an [`UploadRing`]'s buffer, until its frame ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Upload {
    frame: u64,
    offset: u32,
    size: u32,
}

impl Upload {
    /// Where the data starts in the buffer, in bytes. It always fits a dynamic offset's `u32`.
    pub fn offset(&self) -> u64 {
        self.offset.into()
    }

    /// The size of the data, with zeros added up to the 4 bytes that copies and bindings need.
    pub fn size(&self) -> u64 {
        self.size.into()
    }
}

impl UploadRing {
    /// Makes a ring of `capacity` bytes, rounded up to the alignment that `usage` needs. Its
    /// buffer can always be copied from.
    ///
    /// # Errors
    /// If the usage is mappable or not supported, or the capacity is zero, over 2 GiB or more than
    /// the device gives.
    pub fn new(device: &Device, usage: BufferUsages, capacity: u64) -> Result<Self, Error> {
        if usage.intersects(BufferUsages::MAP_READ | BufferUsages::MAP_WRITE) {
            let reason = "an upload ring cannot be mappable: mapping it would stop every frame";
            return Err(Error::Invalid(reason.into()));
        }
        let limits = device.limits();
        let for_usage = |storage: u64, uniform: u64| {
            let storage = storage * u64::from(usage.contains(BufferUsages::STORAGE));
            storage.max(uniform * u64::from(usage.contains(BufferUsages::UNIFORM)))
        };
        let unit = COPY_BUFFER_ALIGNMENT.max(for_usage(
            limits.min_storage_buffer_offset_alignment.into(),
            limits.min_uniform_buffer_offset_alignment.into(),
        ));
        let most = limits.max_buffer_size.min(MAX_CAPACITY) / unit * unit;
        check_range("the upload ring's capacity", capacity, 1..=most)?;
        let units = capacity.div_ceil(unit);
        let create = || new_buffer(device, "upload ring", units * unit, usage);
        Ok(Self {
            buffer: catching(device, create)?,
            device: HeldDevice::new(device),
            unit_shift: unit.ilog2(),
            max_binding: for_usage(
                limits.max_storage_buffer_binding_size,
                limits.max_uniform_buffer_binding_size,
            ),
            offsets: Offsets::new(units as usize),
            frame: Frame::new(),
            in_flight: VecDeque::new(),
            staged: Vec::new(),
            runs: Vec::new(),
        })
    }

    /// Adds `data` to this frame, at an offset that the device accepts for the ring's usage. If
    /// the ring is full, waits for the oldest frames to run.
    ///
    /// # Errors
    /// [`Error::OutOfRange`] if `data` is empty, or with the bytes needed if this frame outgrows
    /// the ring. [`Error::Invalid`], after a second, if the frame in the way has not been
    /// submitted. The frame stays as it was.
    pub fn upload<T: NoUninit>(&mut self, data: &[T]) -> Result<Upload, Error> {
        self.upload_strided(data, 1)
    }

    /// The same, at an offset that is also a multiple of `stride`, such as a vertex's size.
    ///
    /// # Errors
    /// As [`upload`](Self::upload), and if the stride is zero or over 65,536.
    pub fn upload_strided<T: NoUninit>(
        &mut self,
        data: &[T],
        stride: u64,
    ) -> Result<Upload, Error> {
        loop {
            match self.try_upload_strided(data, stride)? {
                Some(upload) => return Ok(upload),
                None => self.wait_for_oldest()?,
            }
        }
    }

    /// As [`upload`](Self::upload), but returns `None` instead of waiting.
    ///
    /// # Errors
    /// If `data` is empty or this frame outgrows the ring.
    pub fn try_upload<T: NoUninit>(&mut self, data: &[T]) -> Result<Option<Upload>, Error> {
        self.try_upload_strided(data, 1)
    }

    /// As [`upload_strided`](Self::upload_strided), but returns `None` instead of waiting.
    ///
    /// # Errors
    /// As [`try_upload`](Self::try_upload), and if the stride is zero or over 65,536.
    pub fn try_upload_strided<T: NoUninit>(
        &mut self,
        data: &[T],
        stride: u64,
    ) -> Result<Option<Upload>, Error> {
        check_range("the stride", stride, 1..=MAX_STRIDE)?;
        let size = size_of_val(data) as u64;
        if size == 0 {
            check_range("the size of an upload", size, 1..=self.capacity())?;
        }
        let start = self.reserve(size, stride)?;
        Ok(start.map(|offset| self.stage(offset, bytemuck::cast_slice(data))))
    }

    /// Ends the frame: sends its data, and keeps its space until `encoder` has been submitted and
    /// has run. Call it before that submission, with the last encoder that uses the frame.
    ///
    /// # Errors
    /// As [`flush`](Self::flush). The frame stays open.
    pub fn end_frame(&mut self, encoder: &CommandEncoder) -> Result<(), Error> {
        self.flush()?;
        if let Some(end) = std::mem::replace(&mut self.frame, Frame::new()).end {
            let fence = Fence::after(&self.device, encoder);
            self.in_flight.push_back((fence, end));
        }
        self.reclaim();
        Ok(())
    }

    /// Sends the data so far, for a submission in the middle of a frame.
    ///
    /// # Errors
    /// If the device is out of memory or the buffer has been destroyed.
    pub fn flush(&mut self) -> Result<(), Error> {
        let queue = self.device.queue();
        catching(&self.device, || {
            for (offset, run) in &self.runs {
                queue.write_buffer(&self.buffer, *offset, &self.staged[run.clone()]);
            }
        })?;
        self.runs.clear();
        self.staged.clear();
        Ok(())
    }

    /// The ring's one buffer, for copies and for bind groups with dynamic offsets.
    pub fn buffer(&self) -> &wgpu::Buffer {
        &self.buffer
    }

    /// An upload as a slice, for vertices and indices.
    ///
    /// # Errors
    /// If the upload's frame has ended, or it is another ring's.
    pub fn slice(&self, upload: Upload) -> Result<wgpu::BufferSlice<'_>, Error> {
        if upload.frame != self.frame.id {
            let reason = "the upload belongs to a frame that has ended, or to another ring";
            return Err(Error::Invalid(reason.into()));
        }
        let start = upload.offset();
        Ok(self.buffer.slice(start..start + upload.size()))
    }

    /// An upload as a resource for a bind group.
    ///
    /// # Errors
    /// As [`slice`](Self::slice), and if the device allows no binding so large for the ring's usage.
    pub fn binding(&self, upload: Upload) -> Result<wgpu::BindingResource<'_>, Error> {
        let slice = self.slice(upload)?;
        let what = "the size of a binding for this ring's usage";
        check_range(what, upload.size(), 0..=self.max_binding)?;
        Ok(wgpu::BindingResource::Buffer(wgpu::BufferBinding {
            buffer: slice.buffer(),
            offset: slice.offset(),
            size: wgpu::BufferSize::new(upload.size()),
        }))
    }

    /// The size of the ring in bytes.
    pub fn capacity(&self) -> u64 {
        self.buffer.size()
    }

    /// The bytes held by this frame and by those not yet known to have run.
    pub fn used(&mut self) -> u64 {
        self.reclaim();
        (self.offsets.used() as u64) << self.unit_shift
    }

    /// Returns an offset in bytes, or `None` if a frame in flight is in the way.
    fn reserve(&mut self, size: u64, stride: u64) -> Result<Option<u64>, Error> {
        let shift = self.unit_shift;
        let units = size.div_ceil(1 << shift);
        // Whatever factors of the stride a unit lacks.
        let align = stride >> stride.trailing_zeros().min(shift);
        let frame = self.frame.with(units, align);
        self.check_fit(frame.units)?;
        let place = |ring: &mut Self| ring.offsets.reserve(units as usize, align as usize);
        let mut start = place(self);
        if start.is_none() {
            // The first reclaim also moves a dropped encoder's fence to the queue.
            self.reclaim();
            self.device.poll(PollType::Poll).map_err(Error::device)?;
            self.reclaim();
            start = place(self);
        }
        match start {
            Some(start) => {
                let end = Some(start + units as usize);
                self.frame = Frame { end, ..frame };
            }
            // Only this frame is in the way, so it must need more than the ring has.
            None if self.in_flight.is_empty() => self.check_fit(frame.sure_fit())?,
            None => {}
        }
        Ok(start.map(|start| (start as u64) << shift))
    }

    fn check_fit(&self, units: u64) -> Result<(), Error> {
        let what = "the number of bytes that one frame needs in the upload ring";
        check_range(what, units << self.unit_shift, 1..=self.capacity())
    }

    fn stage(&mut self, offset: u64, bytes: &[u8]) -> Upload {
        let size = bytes.len().next_multiple_of(COPY_BUFFER_ALIGNMENT as usize);
        // Padding goes along, so that a run is one write.
        let (base, first) = match self.runs.pop_if(|(base, _)| *base < offset) {
            Some((base, run)) => (base, run.start),
            None => (offset, self.staged.len()),
        };
        let start = first + (offset - base) as usize;
        self.staged.resize(start, 0);
        self.staged.extend_from_slice(bytes);
        self.staged.resize(start + size, 0);
        self.runs.push((base, first..start + size));
        Upload {
            frame: self.frame.id,
            offset: offset as u32,
            size: size as u32,
        }
    }

    fn reclaim(&mut self) {
        while let Some((_, end)) = self.in_flight.pop_front_if(|(fence, _)| fence.is_done()) {
            self.offsets.release_through(end);
        }
    }

    fn wait_for_oldest(&self) -> Result<(), Error> {
        let (oldest, _) = &self.in_flight[0];
        let submitted = Fence::submitted(&self.device);
        let mut overdue_since = None;
        while !oldest.is_done() {
            if submitted.is_done()
                && overdue_since.get_or_insert_with(Instant::now).elapsed() > GRACE
            {
                let reason =
                    "the upload ring is full, and the oldest frame in it was not submitted";
                return Err(Error::Invalid(reason.into()));
            }
            let step = PollType::Wait {
                submission_index: None,
                timeout: Some(WAIT_STEP),
            };
            match self.device.poll(step) {
                Ok(_) if !oldest.is_done() => thread::sleep(WAIT_STEP),
                Ok(_) | Err(PollError::Timeout) => {}
                Err(cause) => return Err(Error::device(cause)),
            }
        }
        Ok(())
    }
}

impl fmt::Debug for UploadRing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UploadRing")
            .field("capacity", &self.capacity())
            .field("frames_in_flight", &self.in_flight.len())
            .finish_non_exhaustive()
    }
}
