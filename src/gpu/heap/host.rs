//! Allocating, writing, reading and freeing blocks from the host.
//!
//! The books are on the GPU, so a small kernel makes each call, in order with the submitted work.

use super::source::{self, LANES};
use super::{Heap, Server};
use crate::gpu::device::{
    catching, new_buffer, read_buffer, read_mapped, record_write, staging_buffer, submit_and_map,
};
use crate::gpu::error::{Error, check_range};
use crate::gpu::kernels::Kernels;
use bytemuck::{NoUninit, Pod, cast_slice, cast_slice_mut};
use wgpu::{BufferUsages, COPY_BUFFER_ALIGNMENT, CommandEncoder};

/// How many calls one dispatch makes.
const BATCH: usize = 4096;
/// The action and the count come before the arguments.
const PREAMBLE_BYTES: u64 = 8;

#[derive(Clone, Copy)]
enum Action {
    Alloc,
    Free,
    Size,
}

/// The kernel takes any other number for `Size`.
pub(super) const ACTIONS: [(&str, u32); 2] = [
    ("ALLOC", Action::Alloc as u32),
    ("FREE", Action::Free as u32),
];

/// A block is named by the same `u32` handle as in a shader, so either side can use and free what
/// the other has allocated. Every call but [`record_free`](Self::record_free) waits for the work
/// submitted so far, and returns [`Error::Device`] if the device is lost.
///
/// ```no_run
/// # use banditalloc::gpu::{Heap, HeapConfig, request_device};
/// # let (device, _queue) = request_device()?;
/// # let heap = Heap::new(&device, &HeapConfig::new("heap", 16 << 20))?;
/// let block = heap.alloc(12)?;
/// heap.write(block, 0, &[1.0f32, 2.0, 3.0])?;
/// assert_eq!(heap.read::<f32>(block, 4, 2)?, [2.0, 3.0]);
/// heap.free(block)?;
/// # Ok::<(), banditalloc::gpu::Error>(())
/// ```
impl Heap {
    /// A block of at least `bytes` bytes, with any contents.
    ///
    /// # Errors
    /// If the size is zero or over the largest block's, or no hole is large enough.
    pub fn alloc(&self, bytes: u32) -> Result<u32, Error> {
        self.alloc_many(&[bytes])?[0].ok_or(Error::HeapFull {
            needed: bytes.into(),
        })
    }

    /// A block that is all zeros.
    ///
    /// # Errors
    /// As [`alloc`](Self::alloc).
    pub fn alloc_zeroed(&self, bytes: u32) -> Result<u32, Error> {
        let handle = self.alloc(bytes)?;
        let start = self.byte_offset(handle).ok_or(Error::StaleHandle)?;
        let size = bytes.next_multiple_of(self.blueprint.geometry.unit_bytes);
        catching(&self.device, || {
            let mut encoder = self.device.create_command_encoder(&Default::default());
            encoder.clear_buffer(&self.data, start, Some(size.into()));
            self.device.queue().submit([encoder.finish()]);
        })?;
        Ok(handle)
    }

    /// A block for each size, with a single wait. `None` stands where no hole was large enough.
    ///
    /// # Errors
    /// If any size is zero or over the largest block's. Nothing is allocated then.
    pub fn alloc_many(&self, sizes: &[u32]) -> Result<Vec<Option<u32>>, Error> {
        let geometry = &self.blueprint.geometry;
        for &bytes in sizes {
            let allowed = 1..=geometry.bytes(geometry.max_units);
            check_range("the size of a block", bytes.into(), allowed)?;
        }
        let handles = self.call(Action::Alloc, sizes)?.into_iter();
        Ok(handles
            .map(|handle| (handle != 0).then_some(handle))
            .collect())
    }

    /// Frees a block. Like a shader's free, this takes effect at the next collect.
    ///
    /// # Errors
    /// If the handle names no live block.
    pub fn free(&self, handle: u32) -> Result<(), Error> {
        match self.call(Action::Free, &[handle])?[0] {
            0 => Err(Error::StaleHandle),
            _ => Ok(()),
        }
    }

    /// Records a pass that frees these blocks, and does not wait. A handle that names no live block
    /// is only counted in the statistics.
    ///
    /// # Errors
    /// If the device fails.
    pub fn record_free(&self, encoder: &mut CommandEncoder, handles: &[u32]) -> Result<(), Error> {
        let server = self.server()?;
        catching(&self.device, || {
            for batch in handles.chunks(BATCH) {
                self.record_calls(server, encoder, Action::Free, batch);
            }
        })
    }

    /// The usable bytes of a block.
    ///
    /// # Errors
    /// If the handle names no live block.
    pub fn block_size(&self, handle: u32) -> Result<u32, Error> {
        match self.call(Action::Size, &[handle])?[0] {
            0 => Err(Error::StaleHandle),
            bytes => Ok(bytes),
        }
    }

    /// Writes `items` at `offset` bytes into a block, ahead of the work that is submitted next.
    ///
    /// # Errors
    /// If the handle names no live block, the bytes do not fit it, or the offset or their number is
    /// not a multiple of 4.
    pub fn write<T: NoUninit>(&self, handle: u32, offset: u32, items: &[T]) -> Result<(), Error> {
        let start = self.locate(handle, offset, size_of_val(items) as u64)?;
        let queue = self.device.queue();
        catching(&self.device, || {
            if size_of_val(items) != 0 {
                queue.write_buffer(&self.data, start, cast_slice(items));
            }
        })
    }

    /// Reads `count` items from `offset` bytes into a block.
    ///
    /// # Errors
    /// As [`write`](Self::write).
    pub fn read<T: Pod>(&self, handle: u32, offset: u32, count: usize) -> Result<Vec<T>, Error> {
        let bytes = (count as u64).saturating_mul(size_of::<T>() as u64);
        let start = self.locate(handle, offset, bytes)?;
        read_buffer(&self.device, &self.data, start..start + bytes)
    }

    /// Where these bytes of a live block start in the buffer.
    fn locate(&self, handle: u32, offset: u32, bytes: u64) -> Result<u64, Error> {
        let (offset, size) = (u64::from(offset), self.block_size(handle)?.into());
        let end = offset.saturating_add(bytes);
        check_range("the end of the bytes in the block", end, 0..=size)?;
        if !(offset | bytes).is_multiple_of(COPY_BUFFER_ALIGNMENT) {
            let reason = format!("{bytes} bytes at offset {offset} are not whole 4-byte words");
            return Err(Error::Invalid(reason));
        }
        Ok(self.byte_offset(handle).ok_or(Error::StaleHandle)? + offset)
    }

    /// One command buffer holds the arguments, the kernel and the copy of the results, so calls
    /// from several threads need no lock.
    fn call(&self, action: Action, arguments: &[u32]) -> Result<Vec<u32>, Error> {
        let mut results = vec![0; arguments.len()];
        if arguments.is_empty() {
            return Ok(results);
        }
        let server = self.server()?;
        let (staging, commands) = catching(&self.device, || {
            let staging = staging_buffer(&self.device, size_of_val(arguments) as u64);
            let mut encoder = self.device.create_command_encoder(&Default::default());
            for (at, batch) in (0..).step_by(4 * BATCH).zip(arguments.chunks(BATCH)) {
                self.record_calls(server, &mut encoder, action, batch);
                let size = size_of_val(batch) as u64;
                encoder.copy_buffer_to_buffer(&server.calls, PREAMBLE_BYTES, &staging, at, size);
            }
            (staging, encoder.finish())
        })?;
        submit_and_map(&self.device, commands, &staging)?;
        read_mapped(&staging, cast_slice_mut(&mut results))?;
        Ok(results)
    }

    fn record_calls(
        &self,
        server: &Server,
        encoder: &mut CommandEncoder,
        action: Action,
        arguments: &[u32],
    ) {
        let count = arguments.len() as u32;
        let words = [&[action as u32, count], arguments].concat();
        record_write(&self.device, encoder, &server.calls, 0, cast_slice(&words));
        server
            .kernel
            .run(encoder, &[("serve", count.div_ceil(LANES))]);
    }

    fn server(&self) -> Result<&Server, Error> {
        if let Some(server) = self.server.get() {
            return Ok(server);
        }
        let server = catching(&self.device, || {
            let size = PREAMBLE_BYTES + 4 * BATCH as u64;
            let calls = new_buffer(&self.device, "heap calls", size, BufferUsages::STORAGE);
            let source = source::server(&self.blueprint.geometry, ACTIONS);
            let buffers = [&self.data, &self.books, &calls];
            let kernel = Kernels::new(&self.device, &source, &["serve"], &buffers);
            Server { kernel, calls }
        })?;
        Ok(self.server.get_or_init(|| server))
    }
}
