// A node pool's collect: `settle`, `publish` and `refill`, a dispatch each. In the first and the
// last, an invocation owns one list.

var<workgroup> sums: array<atomic<u32>, HEAP_LANES>;

fn tally(sum: u32, amount: u32) {
    if amount != 0u {
        atomicAdd(&sums[sum], amount);
    }
}

fn set_ring(list: u32, ring: heap_Ring) {
    heap_books.lists[list].ring = vec4(ring.first, ring.capacity, ring.base, ring.stock);
}

fn batch() -> u32 {
    return 1u << heap_books.header.arm;
}

// Half of a ring is kept for the next round's frees.
fn full_stock(ring: heap_Ring, want: u32) -> u32 {
    return min(want + batch(), ring.capacity / 2u);
}

// The ring without its `count` oldest slots.
fn skip_oldest(ring: heap_Ring, count: u32) -> heap_Ring {
    let base = heap_slot_index(ring, count) - ring.first;
    return heap_Ring(ring.first, ring.capacity, base, ring.stock - count);
}

fn copy_slot(source: heap_Ring, position: u32, sink: heap_Ring, to: u32) {
    heap_books.slots[heap_slot_index(sink, to)] = heap_books.slots[heap_slot_index(source, position)];
}

// Joins what was not popped to what was pushed, in order, by moving the shorter of the two.
fn close_gap(ring: heap_Ring, popped: u32, pushed: u32) -> heap_Ring {
    let left = ring.stock - popped;
    let upward = left < pushed;
    for (var moved = 0u; popped != 0u && moved < min(left, pushed); moved++) {
        let position = select(ring.stock + moved, left - 1u - moved, upward);
        copy_slot(ring, position, ring, select(position - popped, position + popped, upward));
    }
    var joined = skip_oldest(ring, select(0u, popped, upward));
    joined.stock = left + pushed;
    return joined;
}

// Moves the `count` oldest nodes to the shared list.
fn spill(ring: heap_Ring, count: u32) -> heap_Ring {
    if count != 0u {
        let sink = heap_ring(HEAP_SHARED);
        let start = sink.stock + atomicAdd(&heap_books.lists[HEAP_SHARED].given, count);
        for (var moved = 0u; moved < count; moved++) {
            copy_slot(ring, moved, sink, start + moved);
        }
        tally(HEAP_TRANSFERS, 1u);
    }
    return skip_oldest(ring, count);
}

// Tallies and resets one of a list's outcomes.
fn drain(list: u32, outcome: u32) -> u32 {
    let count = atomicExchange(&heap_books.lists[list].outcomes[outcome], 0u);
    tally(outcome, count);
    return count;
}

fn settle_list(list: u32) {
    let own = &heap_books.lists[list];
    var ring = heap_ring(list);
    let popped = min(atomicExchange(&(*own).taken, 0u), ring.stock);
    let freed = atomicExchange(&(*own).given, 0u);
    let pushed = min(freed, ring.capacity - ring.stock);

    drain(list, HEAP_CLEARS);
    drain(list, HEAP_BAD_SIZES);
    drain(list, HEAP_DOUBLE_FREES);
    drain(list, HEAP_STALE_FREES);
    // A stolen node counts as popped from its victim's list.
    let allocated = popped + drain(list, HEAP_SHARED_POPS) + drain(list, HEAP_FRESH_BUMPS);
    let demand = allocated + drain(list, HEAP_STEALS) + drain(list, HEAP_FAILURES);
    tally(HEAP_ALLOCATIONS, allocated);
    tally(HEAP_FREES, freed);
    tally(HEAP_OVERFLOWS, freed - pushed);
    tally(HEAP_IDLE_BLOCKS, select(0u, ring.stock - popped, demand != 0u));

    // A round of frees alone says nothing about demand: many programs alternate.
    var want = (*own).want;
    if demand != 0u {
        want = select((3u * want + min(demand, ring.capacity) + 2u) / 4u, demand, want == 0u);
    } else if freed == 0u {
        want = want * 3u / 4u;
    }
    want = min(want, ring.capacity / 2u);
    (*own).want = want;

    ring = close_gap(ring, popped, pushed);
    let crowded = ring.stock > min(want + 2u * batch(), ring.capacity / 2u);
    ring = spill(ring, select(0u, ring.stock - full_stock(ring, want), crowded));
    set_ring(list, ring);
    tally(HEAP_STOCK, ring.stock);
}

// Makes freed nodes allocatable, and spills each list's surplus.
@compute @workgroup_size(HEAP_LANES)
fn settle(@builtin(global_invocation_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    // Far cheaper than the implicit zeroing, which the host turns off.
    atomicStore(&sums[lane], 0u);
    workgroupBarrier();
    if id.x < HEAP_LISTS {
        settle_list(id.x);
    }
    workgroupBarrier();
    if lane < HEAP_COUNTERS {
        count_in_round(lane, atomicLoad(&sums[lane]));
    }
}

// Credits the arm that was in force, and takes up the learner's next one.
fn record_trial() {
    let header = &heap_books.header;
    if this_round(HEAP_ALLOCATIONS) + this_round(HEAP_FAILURES) != 0u {
        let trial = &(*header).trials[(*header).arm];
        (*trial)[0] += this_round(HEAP_ALLOCATIONS);
        (*trial)[1] += this_round(HEAP_SHARED_POPS) + this_round(HEAP_STEALS) + this_round(HEAP_FRESH_BUMPS);
        (*trial)[2] += this_round(HEAP_TRANSFERS);
        (*trial)[3] += this_round(HEAP_IDLE_BLOCKS);
    }
    (*header).arm = (*header).next_arm;
}

// Closes the round of the shared list and of the bump pointer.
@compute @workgroup_size(1)
fn publish() {
    let header = &heap_books.header;
    var ring = heap_ring(HEAP_SHARED);
    let taken = min(atomicExchange(&heap_books.lists[HEAP_SHARED].taken, 0u), ring.stock);
    ring = skip_oldest(ring, taken);
    ring.stock += atomicExchange(&heap_books.lists[HEAP_SHARED].given, 0u);
    set_ring(HEAP_SHARED, ring);
    (*header).cleared_slots -= min(taken, (*header).cleared_slots);
    atomicStore(&(*header).clear_budget, i32(HEAP_CLEAR_BUDGET));
    atomicStore(&heap_books.victim, HEAP_LISTS);

    (*header).high_water = min(atomicLoad(&heap_books.lists[HEAP_BUMP].taken), HEAP_UNITS);
    (*header).bump_room = HEAP_UNITS - (*header).high_water;
    atomicAdd(&(*header).live, this_round(HEAP_ALLOCATIONS) - this_round(HEAP_FREES));
    atomicStore(&(*header).free_blocks, ring.stock + this_round(HEAP_STOCK));
    record_trial();
    close_round();
}

// Tops up the lists that hold less than they are likely to need.
@compute @workgroup_size(HEAP_LANES)
fn refill(@builtin(global_invocation_id) id: vec3<u32>) {
    let list = id.x;
    if list >= HEAP_LISTS {
        return;
    }
    let source = heap_ring(HEAP_SHARED);
    let taken = &heap_books.lists[HEAP_SHARED].taken;
    let want = heap_books.lists[list].want;
    var ring = heap_ring(list);
    if ring.stock < want && atomicLoad(taken) < source.stock {
        let asked = full_stock(ring, want) - ring.stock;
        let start = min(atomicAdd(taken, asked), source.stock);
        let count = min(asked, source.stock - start);
        // The batch goes underneath, so the latest frees stay on top.
        ring.base = heap_slot_index(ring, ring.capacity - count) - ring.first;
        ring.stock += count;
        for (var moved = 0u; moved < count; moved++) {
            copy_slot(source, start + moved, ring, moved);
        }
        set_ring(list, ring);
        count_in_round(HEAP_TRANSFERS, 1u);
    }
    if ring.stock != 0u && list < atomicLoad(&heap_books.victim) {
        atomicMin(&heap_books.victim, list);
    }
}

// Frees the nodes that have expired.
@compute @workgroup_size(HEAP_LANES)
fn expire(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let end = min((group.x + 1u) * HEAP_EXPIRE_UNITS, heap_books.header.high_water);
    for (var unit = group.x * HEAP_EXPIRE_UNITS + lane; unit < end; unit += HEAP_LANES) {
        let state = atomicLoad(&heap_books.states[unit]);
        if heap_state_is_live(state) && has_expired(state >> 2u, HEAP_GENERATION_MASK) {
            heap_free(group.x, heap_handle_of(unit, state >> 2u));
        }
    }
}
