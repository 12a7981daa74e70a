//! The host's two ends of the ring: writing an event into it, and emptying it.

use super::wire::{self, Event, Ring};
use crate::gpu::Error;
use crate::gpu::device::{
    HeldDevice, catching, new_buffer, read_mapped, record_write, staging_buffer, submit_and_map,
};
use crate::gpu::kernels::Kernels;
use std::mem::offset_of;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};
use std::time::Instant;
use wgpu::{Buffer, BufferUsages, Device};

/// What became of the events logged before the last poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EventStats {
    /// Events given to the handler.
    pub delivered: u64,
    /// Events lost to a full ring or to the rate limit.
    pub dropped: u64,
    /// The part of `dropped` that the rate limit refused.
    pub rate_limited: u64,
}

const RING_BYTES: u64 = size_of::<Ring>() as u64;

pub(super) type Handler = Box<dyn FnMut(&Event) + Send>;

/// Whoever holds this empties the ring, so events are delivered once and in order.
struct Reader {
    handler: Handler,
    /// Words, as a `Ring` is too large to build on the stack.
    copy: Vec<u32>,
    staging: Buffer,
    /// A buffer cannot be copied to itself, so the head passes through here to the tail.
    head: Buffer,
}

pub(super) struct Channel {
    device: HeldDevice,
    pub ring: Buffer,
    pub rate_limit: u32,
    relay: Kernels,
    outbox: Buffer,
    /// Locked while the clock is set, so that it never runs backwards.
    started: Mutex<Instant>,
    reader: Mutex<Reader>,
    /// The thread that holds `reader`. The handler and wgpu's callbacks may come back in on it.
    reading: Mutex<Option<ThreadId>>,
    /// How many calls to `paused` are running. The lock of `reader` orders it.
    pauses: AtomicUsize,
    stats: Mutex<EventStats>,
}

impl Channel {
    pub(super) fn new(device: &Device, rate_limit: u32, handler: Handler) -> Result<Self, Error> {
        catching(device, || {
            let buffer = |size| new_buffer(device, "event ring", size, BufferUsages::STORAGE);
            let (ring, outbox) = (buffer(RING_BYTES), buffer(size_of::<Event>() as u64));
            let source = wire::relay(rate_limit);
            Self {
                relay: Kernels::new(device, &source, &["relay"], &[&ring, &outbox]),
                reader: Mutex::new(Reader {
                    handler,
                    copy: vec![0; size_of::<Ring>() / 4],
                    staging: staging_buffer(device, RING_BYTES),
                    head: buffer(4),
                }),
                reading: Mutex::default(),
                pauses: AtomicUsize::new(0),
                outbox,
                started: Mutex::new(Instant::now()),
                stats: Mutex::default(),
                device: HeldDevice::new(device),
                ring,
                rate_limit,
            }
        })
    }

    /// Holds no lock while it submits, which runs callbacks that may log.
    pub(super) fn send(&self, event: &Event) -> Result<(), Error> {
        catching(&self.device, || {
            self.set_clock();
            let mut encoder = self.device.create_command_encoder(&Default::default());
            let bytes = bytemuck::bytes_of(event);
            record_write(&self.device, &mut encoder, &self.outbox, 0, bytes);
            self.relay.run(&mut encoder, &[("relay", 1)]);
            self.device.queue().submit([encoder.finish()]);
        })
    }

    pub(super) fn flush(&self) -> Result<(), Error> {
        self.with_reader(|reader| self.drain(reader))
    }

    pub(super) fn flush_unless_paused(&self) -> Result<(), Error> {
        self.with_reader(|reader| match self.pauses.load(Relaxed) {
            0 => self.drain(reader),
            _ => Ok(()),
        })
    }

    pub(super) fn paused<T>(&self, work: impl FnOnce() -> T) -> T {
        self.pauses.fetch_add(1, Relaxed);
        let _resume = OnDrop(|| _ = self.pauses.fetch_sub(1, Relaxed));
        // Waits out a poll under way. An error means that it is this thread's, or that none can be.
        let _ = self.with_reader(|_| Ok(()));
        work()
    }

    fn with_reader(
        &self,
        work: impl FnOnce(&mut Reader) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let this_thread = Some(thread::current().id());
        if *lock(&self.reading) == this_thread {
            let reason = "an event ring cannot be flushed from within its own delivery";
            return Err(Error::Invalid(reason.into()));
        }
        let mut reader = self.reader.lock().map_err(|_| Error::HandlerPanicked)?;
        *lock(&self.reading) = this_thread;
        let _leave = OnDrop(|| *lock(&self.reading) = None);
        work(&mut reader)
    }

    fn drain(&self, reader: &mut Reader) -> Result<(), Error> {
        // One command buffer, so that no dispatch can come between the copy and the reset.
        let commands = catching(&self.device, || {
            self.set_clock();
            let (head, tail) = (offset_of!(Ring, head), offset_of!(Ring, tail));
            let mut encoder = self.device.create_command_encoder(&Default::default());
            encoder.copy_buffer_to_buffer(&self.ring, 0, &reader.staging, 0, RING_BYTES);
            encoder.copy_buffer_to_buffer(&self.ring, head as u64, &reader.head, 0, 4);
            encoder.copy_buffer_to_buffer(&reader.head, 0, &self.ring, tail as u64, 4);
            encoder.clear_buffer(&self.ring, offset_of!(Ring, attempts) as u64, None);
            encoder.finish()
        })?;
        submit_and_map(&self.device, commands, &reader.staging)?;
        let bytes = bytemuck::cast_slice_mut(&mut reader.copy);
        read_mapped(&reader.staging, bytes)?;

        let ring: &Ring = bytemuck::from_bytes(bytes);
        ring.accepted().for_each(&mut reader.handler);
        ring.set_aside().for_each(|event| (reader.handler)(&event));
        let accepted = ring.accepted().len() as u64;
        let delivered = accepted + ring.set_aside().len() as u64;
        // A heap's events make no attempt that could be refused.
        let granted = accepted.saturating_sub(ring.pressures_in_ring.into());
        let attempts: u64 = ring.attempts.iter().copied().map(u64::from).sum();
        let excess = |count: &u32| u64::from(count.saturating_sub(self.rate_limit));
        let mut stats = lock(&self.stats);
        stats.delivered += delivered;
        stats.dropped += attempts.saturating_sub(granted);
        stats.dropped += u64::from(ring.pressures_lost);
        stats.rate_limited += ring.attempts.iter().map(excess).sum::<u64>();
        Ok(())
    }

    pub(super) fn stats(&self) -> EventStats {
        *lock(&self.stats)
    }

    fn set_clock(&self) {
        let (queue, started) = (self.device.queue(), lock(&self.started));
        let now = started.elapsed().as_millis() as u32;
        let offset = offset_of!(Ring, clock) as u64;
        queue.write_buffer(&self.ring, offset, &now.to_le_bytes());
    }
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// For data that is valid whatever a panic interrupted.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
