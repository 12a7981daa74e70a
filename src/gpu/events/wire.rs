//! The event ring as it lies in GPU memory, and its WGSL.

use crate::gpu::kernels::{wgsl_constants, wgsl_storage};
use bytemuck::{Pod, Zeroable};
use std::fmt;

pub(super) const CAPACITY: u32 = 256;
const KIND_BUCKETS: usize = 64;
/// How many heaps can have a pressure event waiting beside a full ring.
const RESERVE: usize = 256;

/// One event: exactly 1,024 bytes, in Rust and in WGSL.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    /// Milliseconds since the ring was made, wrapping. Shaders have no clock, so this is the time
    /// of the last poll or host event submitted before it.
    pub timestamp: u32,
    /// The type of the event. Every value but [`Event::PRESSURE`] is yours to define.
    pub kind: u32,
    /// The words that were written, and zeros elsewhere.
    pub payload: [u32; Event::PAYLOAD_WORDS],
}

impl Event {
    /// The length of the payload.
    pub const PAYLOAD_WORDS: usize = 254;

    /// The kind of a heap's [`Pressure`](crate::gpu::Pressure) events.
    pub const PRESSURE: u32 = u32::MAX;
}

impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let last = self.payload.iter().rposition(|&word| word != 0);
        f.debug_struct("Event")
            .field("timestamp", &self.timestamp)
            .field("kind", &self.kind)
            .field("payload", &&self.payload[..last.map_or(0, |last| last + 1)])
            .finish()
    }
}

/// The twin of `event_Ring` in `shaders/events/log.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Ring {
    pub head: u32,
    pub tail: u32,
    pub clock: u32,
    pub attempts: [u32; KIND_BUCKETS],
    pub pressures_in_ring: u32,
    pub pressures_lost: u32,
    pub reserved: u32,
    pub reserve: [[u32; 5]; RESERVE],
    pub events: [Event; CAPACITY as usize],
}

impl Ring {
    /// The events that found room, oldest first.
    pub(super) fn accepted(&self) -> impl ExactSizeIterator<Item = &Event> {
        let count = self.head.wrapping_sub(self.tail).min(CAPACITY);
        (0..count).map(|n| &self.events[(self.tail.wrapping_add(n) % CAPACITY) as usize])
    }

    /// The pressure events that found the ring full, and so come after all of its own.
    pub(super) fn set_aside(&self) -> impl ExactSizeIterator<Item = Event> {
        let records = self.reserve.iter().take(self.reserved as usize);
        records.map(|&[timestamp, ref words @ ..]| {
            let mut payload = [0; Event::PAYLOAD_WORDS];
            payload[..words.len()].copy_from_slice(words);
            Event {
                timestamp,
                kind: Event::PRESSURE,
                payload,
            }
        })
    }
}

pub(super) fn library(rate_limit: u32, group: u32, binding: u32) -> String {
    let constants = [
        ("CAPACITY", CAPACITY),
        ("PAYLOAD_WORDS", Event::PAYLOAD_WORDS as u32),
        ("KIND_BUCKETS", KIND_BUCKETS as u32),
        ("RESERVE", RESERVE as u32),
        ("RATE_LIMIT", rate_limit),
        ("PRESSURE", Event::PRESSURE),
    ];
    wgsl_constants("EVENT", constants)
        + &wgsl_storage(group, binding, "event_ring: event_Ring")
        + include_str!("../../../shaders/events/log.wgsl")
}

/// The kernel that logs the host's events.
pub(super) fn relay(rate_limit: u32) -> String {
    library(rate_limit, 0, 0) + include_str!("../../../shaders/events/relay.wgsl")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gpu::layout_check::{assert_same_layout, parse};

    #[test]
    fn rust_and_wgsl_lay_events_out_alike() {
        let module = &parse(&relay(1));
        assert_eq!(size_of::<Event>(), 1024);
        assert_same_layout! { module, "event_Event", Event { timestamp, kind, payload } }
        assert_same_layout! {
            module, "event_Ring", Ring {
                head, tail, clock, attempts, pressures_in_ring, pressures_lost, reserved, reserve,
                events
            }
        }
    }

    #[test]
    fn order_survives_the_wrap_of_the_ticket_counter() {
        let mut ring = Ring::zeroed();
        (ring.tail, ring.head) = (u32::MAX - 1, 2);
        for (kind, event) in (0..).zip(&mut ring.events) {
            event.kind = kind;
        }
        let kinds: Vec<_> = ring.accepted().map(|event| event.kind).collect();
        assert_eq!(kinds, [254, 255, 0, 1]);
    }
}
