//! Events from the GPU to the host.

mod channel;
mod wire;

pub use channel::EventStats;
pub use wire::Event;

use super::error::{Error, check_range};
use super::kernels::{bind_entry, layout_entry};
use channel::Channel;
use std::fmt;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

#[cfg(test)]
pub(crate) fn wgsl_for_tests(group: u32, binding: u32) -> String {
    wire::library(wire::CAPACITY, group, binding)
}

/// How an [`EventRing`] is polled and limited. [`EventRing::new`] checks every value.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct EventConfig {
    poll_interval: Duration,
    rate_limit: u32,
}

impl Default for EventConfig {
    fn default() -> Self {
        Self {
            poll_interval: Duration::from_millis(20),
            rate_limit: wire::CAPACITY,
        }
    }
}

impl EventConfig {
    /// The pause between polls, from 10 to 50 ms. The default is 20 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.poll_interval = interval;
        self
    }

    /// How many events of one kind are accepted between two polls, from 1 to the default of 256.
    /// A lower limit keeps a flood of one kind from crowding out the others. Kinds that are equal
    /// modulo 64 share their allowance.
    pub fn rate_limit(mut self, events_per_poll: u32) -> Self {
        self.rate_limit = events_per_poll;
        self
    }
}

/// A ring of 256 [`Event`]s that shaders and the host log to, and a thread that delivers each of
/// them once, in order. Dropping it delivers the rest and stops the thread.
///
/// ```no_run
/// use banditalloc::gpu::{EventConfig, EventRing, request_device};
///
/// let (device, _queue) = request_device()?;
/// let ring = EventRing::new(&device, EventConfig::default(), |event| println!("{event:?}"))?;
/// let shader = ring.wgsl(0, 0)
///     + "@compute @workgroup_size(1) fn main() { event_log(7u, vec4(1u, 2u, 3u, 4u)); }";
/// ring.log(8, &[5, 6])?;
/// ring.flush()?;
/// assert_eq!(ring.stats().delivered, 1);
/// # Ok::<(), banditalloc::gpu::Error>(())
/// ```
pub struct EventRing {
    channel: Arc<Channel>,
    /// Dropping the sender stops the thread.
    poller: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl EventRing {
    /// Makes a ring and starts its poller.
    ///
    /// `handler` runs on the poller's thread or inside [`flush`](Self::flush), never on two threads
    /// at once. It may log, and may drop the ring.
    ///
    /// # Errors
    /// If a value in `config` is out of range, or the buffers or the thread cannot be had.
    pub fn new(
        device: &wgpu::Device,
        config: EventConfig,
        handler: impl FnMut(&Event) + Send + 'static,
    ) -> Result<Self, Error> {
        let interval = config.poll_interval;
        let millis = interval.as_millis().try_into().unwrap_or(u64::MAX);
        check_range("the poll interval in milliseconds", millis, 10..=50)?;
        let limits = 1..=wire::CAPACITY.into();
        check_range("the rate limit", config.rate_limit.into(), limits)?;

        let channel = Arc::new(Channel::new(device, config.rate_limit, Box::new(handler))?);
        let polled = Arc::clone(&channel);
        let (stop, stopped) = mpsc::channel();
        let poll = move || {
            loop {
                let running = stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout);
                // Errors here are lasting, so the next `flush` reports them.
                if polled.flush_unless_paused().is_err() || !running {
                    break;
                }
            }
        };
        let thread = thread::Builder::new()
            .name("gpu-events".into())
            .spawn(poll)
            .map_err(|cause| Error::Device(format!("cannot start the event poller: {cause}")))?;
        Ok(Self {
            channel,
            poller: Some((stop, thread)),
        })
    }

    /// The WGSL library to put before or after your own code. It declares one storage buffer.
    pub fn wgsl(&self, group: u32, binding: u32) -> String {
        wire::library(self.channel.rate_limit, group, binding)
    }

    /// The ring, for a bind group.
    pub fn bind_entry(&self, binding: u32) -> wgpu::BindGroupEntry<'_> {
        bind_entry(binding, self.buffer())
    }

    /// The ring, for an explicit bind group layout.
    pub fn layout_entry(binding: u32) -> wgpu::BindGroupLayoutEntry {
        layout_entry(binding)
    }

    /// Logs an event after those of all the work submitted so far. Like a shader's, it is dropped
    /// and counted if the ring is full or its kind is over the rate limit.
    ///
    /// # Errors
    /// If the payload is longer than [`Event::PAYLOAD_WORDS`], or the device fails.
    pub fn log(&self, kind: u32, payload: &[u32]) -> Result<(), Error> {
        let lengths = 0..=Event::PAYLOAD_WORDS as u64;
        check_range("the payload in words", payload.len() as u64, lengths)?;
        let mut event = Event {
            kind,
            ..bytemuck::Zeroable::zeroed()
        };
        event.payload[..payload.len()].copy_from_slice(payload);
        self.channel.send(&event)
    }

    /// Waits for the work submitted so far, and delivers its events now.
    ///
    /// # Errors
    /// If the device is lost, the handler has panicked, or the handler is the caller.
    pub fn flush(&self) -> Result<(), Error> {
        self.channel.flush()
    }

    /// Runs `work` while the poller submits nothing. Events wait in the ring meanwhile.
    ///
    /// Call `Surface::configure` in here: wgpu may refuse it if another thread submits during it.
    pub fn paused<T>(&self, work: impl FnOnce() -> T) -> T {
        self.channel.paused(work)
    }

    /// The counts as of the last poll or flush.
    pub fn stats(&self) -> EventStats {
        self.channel.stats()
    }

    pub(super) fn buffer(&self) -> &wgpu::Buffer {
        &self.channel.ring
    }
}

impl Drop for EventRing {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.poller.take() {
            drop(stop);
            // If the handler held the last reference, its thread goes on to deliver the rest.
            if thread.thread().id() != thread::current().id() {
                // A handler's panic has been printed already.
                let _ = thread.join();
            }
        }
    }
}

impl fmt::Debug for EventRing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventRing")
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}
