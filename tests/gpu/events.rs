//! The event ring.

use crate::support::{Kernel, bind, storage, submit, wait};
use banditalloc::gpu::wgpu::Device;
use banditalloc::gpu::{self, Error, Event, EventConfig, EventRing};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::Duration;

crate::tests![
    shader_and_host_events_arrive_once_in_order_across_wrap_around,
    a_flood_is_dropped_and_counted,
    the_rate_limit_leaves_room_for_other_kinds,
    the_poller_delivers_unasked_and_at_the_end,
    a_paused_poller_leaves_the_queue_alone,
    handlers_and_callbacks_may_use_their_ring,
    misuse_gives_errors,
    a_lost_device_gives_errors,
    everything_outlives_the_users_device_and_queue,
];

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub fn recording_ring(device: &Device, config: EventConfig) -> (EventRing, Receiver<Event>) {
    let (sender, events) = mpsc::channel();
    let record = move |event: &Event| sender.send(*event).unwrap_or_default();
    (EventRing::new(device, config, record).unwrap(), events)
}

/// Each workgroup logs an event of kind 1, filled with the next serial number.
fn logger(device: &Device, ring: &EventRing) -> Kernel {
    let source = ring.wgsl(0, 0)
        + "@group(0) @binding(1) var<storage, read_write> serial: atomic<u32>;
        @compute @workgroup_size(1)
        fn main() {
            let number = atomicAdd(&serial, 1u) + 1u;
            let event = event_begin(1u);
            for (var word = 0u; word < EVENT_PAYLOAD_WORDS + 3u; word++) {
                event_write(event, word, number);
            }
        }";
    let serial = storage(device, 4);
    Kernel::new(device, &source, &[ring.bind_entry(0), bind(1, &serial)])
}

fn shader_and_host_events_arrive_once_in_order_across_wrap_around(device: &Device) {
    let config = EventConfig::default().poll_interval(Duration::from_millis(10));
    let (ring, events) = recording_ring(device, config);
    let logger = logger(device, &ring);
    for number in 1..=600 {
        submit(device, |encoder| logger.record(encoder, 1));
        ring.log(2, &[number]).unwrap();
        if number % 100 == 0 {
            ring.flush().unwrap();
        }
    }
    let events: Vec<_> = events.try_iter().collect();
    assert_eq!((events.len(), ring.stats().dropped), (1200, 0));
    for (number, pair) in (1..).zip(events.chunks(2)) {
        assert_eq!((pair[0].kind, pair[0].payload), (1, [number; _]));
        assert_eq!((pair[1].kind, pair[1].payload[0]), (2, number));
        assert_eq!(pair[1].payload[1..], [0; Event::PAYLOAD_WORDS - 1]);
    }
    assert!(events.is_sorted_by_key(|event| event.timestamp));
    assert!(events[1199].timestamp > events[0].timestamp);
}

fn a_flood_is_dropped_and_counted(device: &Device) {
    let (ring, events) = recording_ring(device, EventConfig::default());
    let source = ring.wgsl(0, 0)
        + "@compute @workgroup_size(100)
        fn main(@builtin(global_invocation_id) id: vec3<u32>) { event_log(id.x, vec4(id.x)); }";
    let flood = Kernel::new(device, &source, &[ring.bind_entry(0)]);
    for round in 1..=3 {
        submit(device, |encoder| flood.record(encoder, 10));
        ring.flush().unwrap();
        let check = |event: Event| {
            assert_eq!(event.payload[..4], [event.kind; 4]);
            event.kind
        };
        let kinds: std::collections::HashSet<_> = events.try_iter().map(check).collect();
        assert_eq!(kinds.len(), 256);
        let stats = ring.stats();
        assert_eq!((stats.delivered, stats.dropped), (256 * round, 744 * round));
        assert_eq!(stats.rate_limited, 0);
    }
}

fn the_rate_limit_leaves_room_for_other_kinds(device: &Device) {
    let (ring, events) = recording_ring(device, EventConfig::default().rate_limit(10));
    let logger = logger(device, &ring);
    submit(device, |encoder| logger.record(encoder, 1000));
    ring.log(2, &[]).unwrap();
    ring.flush().unwrap();
    let kinds: Vec<_> = events.try_iter().map(|event| event.kind).collect();
    assert_eq!(kinds, [vec![1; 10], vec![2]].concat());
    let stats = ring.stats();
    assert_eq!((stats.dropped, stats.rate_limited), (990, 990));
}

fn the_poller_delivers_unasked_and_at_the_end(device: &Device) {
    let (ring, events) = recording_ring(device, EventConfig::default());
    ring.log(1, &[]).unwrap();
    let first = events.recv_timeout(PATIENCE).unwrap();
    ring.log(2, &[]).unwrap();
    drop(ring);
    assert_eq!((first.kind, events.try_recv().unwrap().kind), (1, 2));
}

fn a_paused_poller_leaves_the_queue_alone(device: &Device) {
    let config = EventConfig::default().poll_interval(Duration::from_millis(10));
    let (ring, events) = recording_ring(device, config);
    ring.paused(|| {
        ring.log(1, &[]).unwrap();
        ring.paused(|| wait(device));
        assert!(events.recv_timeout(Duration::from_millis(200)).is_err());
        ring.flush().unwrap();
        assert_eq!(events.try_recv().unwrap().kind, 1);
        ring.log(2, &[]).unwrap();
    });
    assert_eq!(events.recv_timeout(PATIENCE).unwrap().kind, 2);
}

fn handlers_and_callbacks_may_use_their_ring(device: &Device) {
    let (sender, kinds) = mpsc::channel();
    let handed_over = Arc::new(Mutex::new(None::<Arc<EventRing>>));
    let inbox = Arc::clone(&handed_over);
    let handler = move |event: &Event| {
        if event.kind == 3 {
            let ring = inbox.lock().unwrap().take().unwrap();
            assert!(matches!(ring.flush(), Err(Error::Invalid(_))));
            ring.paused(|| ring.log(4, &[])).unwrap();
            drop(Arc::into_inner(ring).expect("the last reference"));
        }
        sender.send(event.kind).unwrap();
    };
    let ring = Arc::new(EventRing::new(device, EventConfig::default(), handler).unwrap());
    // With the queue idle and no poller, the callback runs inside the next `log`.
    ring.paused(|| {
        wait(device);
        let inner = Arc::clone(&ring);
        let callback = move || inner.log(2, &[]).unwrap();
        device.queue().on_submitted_work_done(callback);
        ring.log(1, &[]).unwrap();
        wait(device);
    });
    handed_over
        .lock()
        .unwrap()
        .insert(ring)
        .log(3, &[])
        .unwrap();
    let mut seen = [(); 4].map(|()| kinds.recv_timeout(PATIENCE).unwrap());
    seen[..2].sort();
    assert_eq!(seen, [1, 2, 3, 4]);
    let end = kinds.recv_timeout(PATIENCE);
    assert_eq!(end, Err(mpsc::RecvTimeoutError::Disconnected));
}

fn a_lost_device_gives_errors(device: &Device) {
    let (ring, _events) = recording_ring(device, EventConfig::default());
    let nodes = gpu::HeapConfig::node_pool("a", 16, 1);
    let heap = gpu::Heap::new(device, &nodes).unwrap();
    let usage = gpu::PoolConfig::new(gpu::wgpu::BufferUsages::STORAGE);
    let mut pool = gpu::BufferPool::new(device, usage).unwrap();
    device.destroy();
    for (call, error) in [
        ("flush", ring.flush().err()),
        ("log", ring.log(1, &[]).err()),
        ("stats", heap.stats().err()),
        ("alloc", pool.alloc(4, gpu::Access::Writable).err()),
        ("heap", gpu::Heap::new(device, &nodes).err()),
        ("pool", gpu::BufferPool::new(device, usage).err()),
        (
            "ring",
            EventRing::new(device, EventConfig::default(), |_| {}).err(),
        ),
    ] {
        assert!(matches!(error, Some(Error::Device(_))), "{call}: {error:?}");
    }
}

fn misuse_gives_errors(device: &Device) {
    let default = EventConfig::default();
    for config in [
        default.poll_interval(Duration::ZERO),
        default.poll_interval(Duration::MAX),
        default.rate_limit(0),
        default.rate_limit(257),
    ] {
        let refusal = EventRing::new(device, config, |_| {}).unwrap_err();
        assert!(matches!(refusal, Error::OutOfRange { .. }));
    }
    let (called, calls) = mpsc::channel();
    let faulty = move |_: &Event| {
        called.send(()).unwrap();
        std::panic::resume_unwind(Box::new(()));
    };
    let ring = EventRing::new(device, default, faulty).unwrap();
    assert!(ring.log(1, &[0; Event::PAYLOAD_WORDS + 1]).is_err());
    ring.log(1, &[0; Event::PAYLOAD_WORDS]).unwrap();
    calls.recv().unwrap();
    assert_eq!(ring.flush(), Err(Error::HandlerPanicked));
}

fn everything_outlives_the_users_device_and_queue(_: &Device) {
    fn orphan<T>(make: impl FnOnce(&Device) -> T) -> T {
        let (device, _queue) = gpu::request_device().unwrap();
        make(&device)
    }
    let (ring, events) = orphan(|device| recording_ring(device, EventConfig::default()));
    ring.log(1, &[]).unwrap();
    drop(ring);
    assert_eq!(events.try_iter().count(), 1);

    let heap = orphan(|device| gpu::Heap::new(device, &gpu::HeapConfig::node_pool("a", 16, 1)));
    assert_eq!(heap.unwrap().stats().unwrap().bump_bytes, 16);

    let abandoned = |device: &Device| {
        gpu::Fence::after(device, &device.create_command_encoder(&Default::default()))
    };
    assert!(!orphan(abandoned).is_done());
}
