// Logs an event for the host, so that it takes its place in order among the shaders' events.

@group(0) @binding(1) var<storage, read_write> outbox: event_Event;

@compute @workgroup_size(1)
fn relay() {
    let event = event_begin(outbox.kind);
    for (var word = 0u; word < EVENT_PAYLOAD_WORDS; word++) {
        event_write(event, word, outbox.payload[word]);
    }
}
