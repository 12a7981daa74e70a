//! Getting a device, making buffers on it and reading them back.

use super::error::{Error, check_range};
use bytemuck::Pod;
use std::ops::{Deref, Range};
use std::sync::mpsc;
use wgpu::{Buffer, BufferUsages, CommandEncoder, Device, Queue};

/// A device that keeps its queue alive, without which `Device::queue` panics.
#[derive(Clone, Debug)]
pub(super) struct HeldDevice {
    device: Device,
    _queue: Queue,
}

impl HeldDevice {
    pub(super) fn new(device: &Device) -> Self {
        Self {
            device: device.clone(),
            _queue: device.queue(),
        }
    }
}

impl Deref for HeldDevice {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

/// Opens the best adapter with WebGPU's default limits, for programs that have no device yet.
///
/// wgpu's environment variables, such as `WGPU_BACKEND`, are honoured.
///
/// # Errors
/// [`Error::NoAdapter`], with an install hint, if the machine has none.
pub fn request_device() -> Result<(Device, Queue), Error> {
    let instance =
        wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let options = wgpu::RequestAdapterOptions {
        power_preference: wgpu::PowerPreference::from_env()
            .unwrap_or(wgpu::PowerPreference::HighPerformance),
        ..Default::default()
    };
    let adapter = pollster::block_on(instance.request_adapter(&options))
        .map_err(|cause| Error::NoAdapter(cause.to_string()))?;
    pollster::block_on(adapter.request_device(&Default::default())).map_err(Error::device)
}

/// Waits for the work submitted so far, and returns a copy of these bytes of `buffer`.
///
/// # Errors
/// If the buffer lacks `COPY_SRC`, or the range is outside it, is not aligned to 4 bytes or does
/// not hold a whole number of `T`.
pub fn read_buffer<T: Pod>(
    device: &Device,
    buffer: &Buffer,
    bytes: Range<u64>,
) -> Result<Vec<T>, Error> {
    check_range("the end of the range", bytes.end, 0..=buffer.size())?;
    check_range("the start of the range", bytes.start, 0..=bytes.end)?;
    let (size, item) = (bytes.end - bytes.start, size_of::<T>() as u64);
    if size == 0 {
        return Ok(Vec::new());
    }
    if !size.is_multiple_of(item) {
        let reason = format!("{size} bytes are not a whole number of {item}-byte items");
        return Err(Error::Invalid(reason));
    }
    let mut items = vec![T::zeroed(); (size / item) as usize];
    let (staging, commands) = catching(device, || {
        let staging = staging_buffer(device, size);
        let mut encoder = device.create_command_encoder(&Default::default());
        encoder.copy_buffer_to_buffer(buffer, bytes.start, &staging, 0, size);
        (staging, encoder.finish())
    })?;
    submit_and_map(device, commands, &staging)?;
    read_mapped(&staging, bytemuck::cast_slice_mut(&mut items))?;
    Ok(items)
}

/// Runs `work`, and returns the errors that wgpu would otherwise panic with.
pub(super) fn catching<T>(device: &Device, work: impl FnOnce() -> T) -> Result<T, Error> {
    use wgpu::ErrorFilter::{Internal, OutOfMemory, Validation};
    let scopes = [Validation, Internal, OutOfMemory].map(|filter| device.push_error_scope(filter));
    let made = work();
    let errors = scopes.into_iter().rev();
    let errors: Vec<_> = errors
        .filter_map(|scope| pollster::block_on(scope.pop()))
        .collect();
    errors
        .first()
        .map_or(Ok(made), |cause| Err(Error::device(cause)))
}

/// A zeroed buffer that can also be copied to and from.
pub(super) fn new_buffer(device: &Device, label: &str, size: u64, usage: BufferUsages) -> Buffer {
    let copies = BufferUsages::COPY_SRC | BufferUsages::COPY_DST;
    let buffer = device.create_buffer(&descriptor(label, size, usage | copies));
    // A lost device makes an invalid buffer and raises no error until that is used.
    device.queue().write_buffer(&buffer, 0, &[]);
    buffer
}

pub(super) fn staging_buffer(device: &Device, size: u64) -> Buffer {
    let usage = BufferUsages::MAP_READ | BufferUsages::COPY_DST;
    device.create_buffer(&descriptor("banditalloc staging", size, usage))
}

fn descriptor(label: &str, size: u64, usage: BufferUsages) -> wgpu::BufferDescriptor<'_> {
    wgpu::BufferDescriptor {
        label: Some(label),
        size,
        usage,
        mapped_at_creation: false,
    }
}

/// Writes in order with the encoder's other commands, which `Queue::write_buffer` does not.
pub(super) fn record_write(
    device: &Device,
    encoder: &mut CommandEncoder,
    buffer: &Buffer,
    offset: u64,
    bytes: &[u8],
) {
    let size = bytes.len() as u64;
    let source = new_buffer(device, "banditalloc write", size, BufferUsages::empty());
    device.queue().write_buffer(&source, 0, bytes);
    encoder.copy_buffer_to_buffer(&source, 0, buffer, offset, size);
}

/// Submits commands that fill `staging`, and waits until it is mapped.
pub(super) fn submit_and_map(
    device: &Device,
    commands: wgpu::CommandBuffer,
    staging: &Buffer,
) -> Result<(), Error> {
    let (sender, mapped) = mpsc::channel();
    commands.map_buffer_on_submit(staging, wgpu::MapMode::Read, .., move |result| {
        // The receiver is gone only if waiting has already failed.
        let _ = sender.send(result);
    });
    let submission_index = catching(device, || device.queue().submit([commands]))?;
    let wait = wgpu::PollType::Wait {
        submission_index,
        timeout: None,
    };
    device.poll(wait).map_err(Error::device)?;
    // Another thread that polls may be the one that runs the callback.
    mapped.recv().map_err(Error::device)?.map_err(Error::device)
}

/// Copies a mapped buffer out, and unmaps it.
pub(super) fn read_mapped(staging: &Buffer, bytes: &mut [u8]) -> Result<(), Error> {
    bytes.copy_from_slice(&staging.get_mapped_range(..).map_err(Error::device)?);
    staging.unmap();
    Ok(())
}
