// The collect pass: `settle`, the sweep if one is due, `publish` and `refill`, a dispatch each.
// In `settle` and `refill` an invocation owns one list, and a workgroup's lists share a class.

var<workgroup> sums: array<atomic<u32>, HEAP_COUNTERS>;
var<workgroup> live_change: atomic<u32>;

fn tally(counter: u32, amount: u32) {
    if amount != 0u {
        atomicAdd(&sums[counter], amount);
    }
}

// Adds the workgroup's tallies to the round's. Needs a barrier first.
fn report(lane: u32) {
    if lane < HEAP_COUNTERS {
        let sum = atomicLoad(&sums[lane]);
        if sum != 0u {
            atomicAdd(&heap_books.header.round[lane], sum);
        }
    }
}

fn this_round(counter: u32) -> u32 {
    return atomicLoad(&heap_books.header.round[counter]);
}

fn batch() -> u32 {
    return 1u << heap_books.header.arm;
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

// Moves the `count` oldest blocks to the shared list.
fn spill(ring: heap_Ring, size_class: u32, count: u32) -> heap_Ring {
    if count != 0u {
        let sink = &heap_books.lists[heap_list_index(HEAP_LISTS, size_class)];
        let sink_ring = (*sink).ring;
        let start = sink_ring.stock + atomicAdd(&(*sink).given, count);
        for (var moved = 0u; moved < count && start + moved < sink_ring.capacity; moved++) {
            copy_slot(ring, moved, sink_ring, start + moved);
        }
        tally(HEAP_TRANSFERS, 1u);
    }
    return skip_oldest(ring, count);
}

fn settle_list(list: u32, size_class: u32) {
    let own = &heap_books.lists[heap_list_index(list, size_class)];
    let units = heap_books.classes[size_class].units;
    var ring = (*own).ring;
    let popped = min(atomicLoad(&(*own).taken), ring.stock);
    let freed = atomicLoad(&(*own).given);
    let pushed = min(freed, ring.capacity - ring.stock);
    atomicStore(&(*own).taken, 0u);
    atomicStore(&(*own).given, 0u);

    var outcomes: array<u32, HEAP_OUTCOMES>;
    for (var outcome = 0u; outcome < HEAP_OUTCOMES; outcome++) {
        outcomes[outcome] = atomicLoad(&(*own).outcomes[outcome]);
        atomicStore(&(*own).outcomes[outcome], 0u);
        tally(outcome, outcomes[outcome]);
    }
    // A stolen block counts as popped from its victim's list.
    let bumped = outcomes[HEAP_FRESH_BUMPS] + outcomes[HEAP_REUSED_BUMPS];
    let allocated = popped + outcomes[HEAP_SHARED_POPS] + bumped;
    let demand = allocated + outcomes[HEAP_STEALS] + outcomes[HEAP_FAILURES];
    tally(HEAP_ALLOCATIONS, allocated);
    tally(HEAP_FREES, freed);
    tally(HEAP_OVERFLOWS, freed - pushed);
    tally(HEAP_BUMPED_UNITS, bumped * units);
    tally(HEAP_IDLE_BLOCKS, select(0u, ring.stock - popped, demand != 0u));
    atomicAdd(&live_change, (allocated - freed) * units);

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
    ring = spill(ring, size_class, select(0u, ring.stock - full_stock(ring, want), crowded));
    (*own).ring = ring;
    tally(HEAP_LISTED_UNITS, ring.stock * units);
}

// Half of a ring is kept for the next round's frees.
fn full_stock(ring: heap_Ring, want: u32) -> u32 {
    return min(want + batch(), ring.capacity / 2u);
}

// Makes freed blocks allocatable, and spills each list's surplus.
@compute @workgroup_size(HEAP_LANES)
fn settle(@builtin(global_invocation_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    if id.x < HEAP_LISTS {
        settle_list(id.x, id.y);
    }
    workgroupBarrier();
    report(lane);
    if id.x == 0u {
        let sink = &heap_books.lists[heap_list_index(HEAP_LISTS, id.y)];
        let end = max((*sink).ring.stock + atomicLoad(&(*sink).given), (*sink).ring.capacity);
        let unlisted = (end - (*sink).ring.capacity) * heap_books.classes[id.y].units;
        atomicAdd(&heap_books.header.unlisted, unlisted);
    }
    if lane == 0u {
        let demand = atomicLoad(&sums[HEAP_ALLOCATIONS]) + atomicLoad(&sums[HEAP_FAILURES]);
        let change = atomicLoad(&live_change);
        if demand != 0u || change != 0u {
            atomicAdd(&heap_books.classes[id.y].demand, demand);
            atomicAdd(&heap_books.header.live, change);
        }
    }
}

fn refill_list(list: u32, size_class: u32) {
    let own = &heap_books.lists[heap_list_index(list, size_class)];
    let source = &heap_books.lists[heap_list_index(HEAP_LISTS, size_class)];
    let source_ring = (*source).ring;
    let want = (*own).want;
    var ring = (*own).ring;
    // A sweep has already put this list's blocks to other uses.
    ring.stock = select(ring.stock, 0u, heap_books.header.sweeping != 0u);
    if ring.stock < want && atomicLoad(&(*source).taken) < source_ring.stock {
        let asked = full_stock(ring, want) - ring.stock;
        let start = min(atomicAdd(&(*source).taken, asked), source_ring.stock);
        let count = min(asked, source_ring.stock - start);
        // The batch goes underneath, so the latest frees stay on top.
        ring.base = heap_slot_index(ring, ring.capacity - count) - ring.first;
        ring.stock += count;
        for (var moved = 0u; moved < count; moved++) {
            copy_slot(source_ring, start + moved, ring, moved);
        }
        tally(HEAP_TRANSFERS, 1u);
    }
    (*own).ring = ring;
    let victim = &heap_books.classes[size_class].victim;
    if ring.stock != 0u && list < atomicLoad(victim) {
        atomicMin(victim, list);
    }
}

// Tops up the lists that hold less than they are likely to need.
@compute @workgroup_size(HEAP_LANES)
fn refill(@builtin(global_invocation_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    if id.x < HEAP_LISTS {
        refill_list(id.x, id.y);
    }
    workgroupBarrier();
    report(lane);
}

// Frees the blocks that are more than `expire_age` generations old.
@compute @workgroup_size(HEAP_LANES)
fn expire(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let end = min((group.x + 1u) * HEAP_EXPIRE_UNITS, heap_books.header.high_water);
    for (var unit = group.x * HEAP_EXPIRE_UNITS + lane; unit < end; unit += HEAP_LANES) {
        let state = atomicLoad(&heap_books.states[unit]);
        let age = (heap_generation() - (state >> 8u)) & HEAP_GENERATION_MASK;
        if heap_state_is_live(state) && age > heap_books.header.expire_age {
            heap_free(group.x, heap_handle_of(unit, state >> 8u));
        }
    }
}
