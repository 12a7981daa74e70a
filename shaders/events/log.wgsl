// Logging to the host. The host prepends the upper-case constants that are not defined here,
// and declares `event_ring`.

struct event_Event {
    timestamp: u32,
    kind: u32,
    payload: array<u32, EVENT_PAYLOAD_WORDS>,
}

// The host copies and empties the ring between dispatches, so it sees no half-written event.
struct event_Ring {
    // Tickets drawn in all, and when the ring was last emptied. Both wrap.
    head: atomic<u32>,
    tail: u32,
    clock: u32,
    // Attempts since then, by kind.
    attempts: array<atomic<u32>, EVENT_KIND_BUCKETS>,
    // What became of the heaps' pressure events since then. See `pressure.wgsl`.
    pressures_in_ring: u32,
    pressures_lost: u32,
    reserved: u32,
    reserve: array<array<u32, 5>, EVENT_RESERVE>,
    events: array<event_Event, EVENT_CAPACITY>,
}

// What `event_begin` returns for an event that is dropped.
const EVENT_DROPPED = 0xffffffffu;

// Logs an event whose payload is all zeros, and returns it for `event_write`.
fn event_begin(kind: u32) -> u32 {
    if atomicAdd(&event_ring.attempts[kind % EVENT_KIND_BUCKETS], 1u) >= EVENT_RATE_LIMIT {
        return EVENT_DROPPED;
    }
    return event_take_place(kind);
}

fn event_take_place(kind: u32) -> u32 {
    // Once one ticket is too late so are all the next, which leaves no hole to wait on.
    let ticket = atomicAdd(&event_ring.head, 1u);
    if ticket - event_ring.tail >= EVENT_CAPACITY {
        return EVENT_DROPPED;
    }
    let event = ticket % EVENT_CAPACITY;
    event_ring.events[event].timestamp = event_ring.clock;
    event_ring.events[event].kind = kind;
    return event;
}

// Sets a word of an event that this invocation began. Does nothing for EVENT_DROPPED.
fn event_write(event: u32, word: u32, value: u32) {
    if event < EVENT_CAPACITY && word < EVENT_PAYLOAD_WORDS {
        event_ring.events[event].payload[word] = value;
    }
}

// Logs an event with four words of payload. False if it was dropped.
fn event_log(kind: u32, payload: vec4<u32>) -> bool {
    let event = event_begin(kind);
    event_write(event, 0u, payload.x);
    event_write(event, 1u, payload.y);
    event_write(event, 2u, payload.z);
    event_write(event, 3u, payload.w);
    return event != EVENT_DROPPED;
}
