// Logs a heap's pressure event, which neither the rate limit nor a full ring may stop. One
// invocation calls it, alone in its dispatch. The payload starts with the heap and its failures.
fn raise_pressure(payload: vec4<u32>) {
    let event = event_take_place(EVENT_PRESSURE);
    if event != EVENT_DROPPED {
        event_ring.pressures_in_ring += 1u;
        for (var word = 0u; word < 4u; word++) {
            event_write(event, word, payload[word]);
        }
        return;
    }
    // Beside the ring each heap has one record, a timestamp and a payload, whose failures add up.
    var place = 0u;
    while place < event_ring.reserved && event_ring.reserve[place][1] != payload.x {
        place++;
    }
    if place == EVENT_RESERVE {
        event_ring.pressures_lost += 1u;
        return;
    }
    let earlier = event_ring.reserve[place][2];
    let failures = earlier + min(payload.y, ~earlier);
    event_ring.reserve[place] = array(event_ring.clock, payload.x, failures, payload.z, payload.w);
    event_ring.reserved = max(event_ring.reserved, place + 1u);
}
