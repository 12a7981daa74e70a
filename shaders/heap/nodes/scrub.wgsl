// Clearing free nodes ahead of time. These dispatches follow `refill` if the heap has a budget.
// The workgroups' lists come first, as their nodes are the next to be handed out.

// Keeps an invocation's clearing within 32,768 turns.
const DEEPEST = HEAP_LANES * (131072u / HEAP_UNIT_WORDS);

fn scrub_slot(index: u32) {
    heap_clear_units(heap_books.slots[index] >> 1u, 1u);
    heap_books.slots[index] |= HEAP_KNOWN_ZERO;
}

fn is_dirty(index: u32) -> bool {
    return (heap_books.slots[index] & HEAP_KNOWN_ZERO) == 0u;
}

// A workgroup takes one list, from the top.
@compute @workgroup_size(HEAP_LANES)
fn scrub_lists(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let ring = heap_ring(group.x);
    var cleared = 0u;
    for (var depth = lane; depth < min(ring.stock, DEEPEST); depth += HEAP_LANES) {
        let index = heap_slot_index(ring, ring.stock - 1u - depth);
        if is_dirty(index) {
            if atomicSub(&heap_books.header.clear_budget, 1) <= 0 {
                break;
            }
            scrub_slot(index);
            cleared++;
        }
    }
    count_in_round(HEAP_CLEARED_UNITS, cleared);
}

// The next positions of the shared list that the rest of the budget pays for.
fn shared_window() -> vec2<u32> {
    let stock = heap_ring(HEAP_SHARED).stock;
    let taken = min(atomicLoad(&heap_books.lists[HEAP_SHARED].taken), stock);
    let start = max(heap_books.header.cleared_slots, taken);
    let budget = u32(max(atomicLoad(&heap_books.header.clear_budget), 0));
    return vec2(start, min(start + budget, stock));
}

@compute @workgroup_size(HEAP_LANES)
fn scrub_shared(@builtin(global_invocation_id) id: vec3<u32>, @builtin(num_workgroups) groups: vec3<u32>) {
    let ring = heap_ring(HEAP_SHARED);
    let window = shared_window();
    var cleared = 0u;
    for (var position = window.x + id.x; position < window.y; position += groups.x * HEAP_LANES) {
        let index = heap_slot_index(ring, position);
        if is_dirty(index) {
            scrub_slot(index);
            cleared++;
        }
    }
    count_in_round(HEAP_CLEARED_UNITS, cleared);
}

@compute @workgroup_size(1)
fn close_scrub() {
    heap_books.header.cleared_slots = shared_window().y;
    add_to_total(HEAP_CLEARED_UNITS);
}
