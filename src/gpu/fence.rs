//! Tells, without waiting, whether the GPU has finished a submission.

use super::device::HeldDevice;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::sync::{Mutex, PoisonError};
use wgpu::{CommandEncoder, Device};

/// A point in a device's work. Memory that earlier commands use can be reused once it is done.
///
/// ```no_run
/// use banditalloc::gpu::{Fence, request_device, wgpu};
///
/// let (device, queue) = request_device()?;
/// let encoder = device.create_command_encoder(&Default::default());
/// let fence = Fence::after(&device, &encoder);
/// assert!(!fence.is_done());
/// queue.submit([encoder.finish()]);
/// device.poll(wgpu::PollType::wait_indefinitely())?;
/// assert!(fence.is_done());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Fence {
    device: HeldDevice,
    /// `None` once the signal has come.
    signal: Mutex<Option<Receiver<()>>>,
}

impl Fence {
    /// Done when this encoder has been submitted, and it and all earlier work have run.
    /// If the encoder is dropped instead, only the earlier work counts.
    pub fn after(device: &Device, encoder: &CommandEncoder) -> Self {
        let (callback, signal) = signal();
        encoder.on_submitted_work_done(callback);
        Self::new(device, signal)
    }

    /// Done when all the work submitted so far has run.
    pub fn submitted(device: &Device) -> Self {
        Self::new(device, signal_after_submitted(device))
    }

    /// Whether the work is known to have run. wgpu finds that out in `Device::poll` and
    /// `Queue::submit`; this calls neither.
    pub fn is_done(&self) -> bool {
        let mut signal = self.signal.lock().unwrap_or_else(PoisonError::into_inner);
        match signal.as_ref().map(Receiver::try_recv) {
            None | Some(Err(TryRecvError::Empty)) => {}
            Some(Ok(())) => *signal = None,
            // The encoder was dropped with the callback in it.
            Some(Err(TryRecvError::Disconnected)) => {
                *signal = Some(signal_after_submitted(&self.device));
            }
        }
        signal.is_none()
    }

    fn new(device: &Device, signal: Receiver<()>) -> Self {
        Self {
            device: HeldDevice::new(device),
            signal: Mutex::new(Some(signal)),
        }
    }
}

fn signal() -> (impl FnOnce() + Send + 'static, Receiver<()>) {
    let (sender, signal) = mpsc::sync_channel(1);
    // The fence may be gone by then.
    (move || sender.send(()).unwrap_or_default(), signal)
}

fn signal_after_submitted(device: &Device) -> Receiver<()> {
    let (callback, signal) = signal();
    device.queue().on_submitted_work_done(callback);
    signal
}
