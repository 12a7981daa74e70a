// The collect pass: `settle`, the sweep if one is due, `publish` and `refill`, a dispatch each.
// In `settle` and `refill` an invocation owns one list for each class of its row. Its classes are
// HEAP_ROWS apart, which spreads the usual run of small sizes over the rows.

// After the counters come the change in live units, and the demand for each class of the row.
const SUM_LIVE = HEAP_COUNTERS;
const SUM_DEMAND = SUM_LIVE + 1u;
var<workgroup> sums: array<atomic<u32>, HEAP_LANES>;

// Far cheaper than the implicit zeroing, which the host turns off.
fn clear_sums(lane: u32) {
    atomicStore(&sums[lane], 0u);
    workgroupBarrier();
}

fn tally(sum: u32, amount: u32) {
    if amount != 0u {
        atomicAdd(&sums[sum], amount);
    }
}

// A bit for each class of the row that this list has any dealings with.
fn busy_classes(list: u32, row: u32) -> u32 {
    if HEAP_CLASSES == 1u {
        return u32(list < HEAP_LISTS);
    }
    // The first class also counts the calls that have no class.
    var busy = u32(list < HEAP_LISTS && row == 0u);
    for (var size_class = row; size_class < HEAP_CLASSES && list < HEAP_LISTS; size_class += HEAP_ROWS) {
        let own = &heap_books.lists[heap_list_index(list, size_class)];
        let signs = atomicLoad(&(*own).taken) | atomicLoad(&(*own).given) | (*own).want | (*own).ring.w;
        busy |= u32(signs != 0u) << (size_class / HEAP_ROWS);
    }
    return busy;
}

fn set_ring(index: u32, ring: heap_Ring) {
    heap_books.lists[index].ring = vec4(ring.first, ring.capacity, ring.base, ring.stock);
}

fn shared_index(size_class: u32) -> u32 {
    return heap_list_index(HEAP_LISTS, size_class);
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
        let sink_ring = heap_ring(shared_index(size_class));
        let start = sink_ring.stock + atomicAdd(&heap_books.lists[shared_index(size_class)].given, count);
        for (var moved = 0u; moved < count && start + moved < sink_ring.capacity; moved++) {
            copy_slot(ring, moved, sink_ring, start + moved);
        }
        tally(HEAP_TRANSFERS, 1u);
    }
    return skip_oldest(ring, count);
}

// Tallies and resets one of a list's outcomes.
fn drain(index: u32, outcome: u32) -> u32 {
    let count = atomicExchange(&heap_books.lists[index].outcomes[outcome], 0u);
    tally(outcome, count);
    return count;
}

fn settle_list(list: u32, size_class: u32) {
    let index = heap_list_index(list, size_class);
    let own = &heap_books.lists[index];
    let units = heap_books.classes[size_class].units;
    var ring = heap_ring(index);
    let popped = min(atomicExchange(&(*own).taken, 0u), ring.stock);
    let freed = atomicExchange(&(*own).given, 0u);
    let pushed = min(freed, ring.capacity - ring.stock);

    drain(index, HEAP_CLEARS);
    let failures = drain(index, HEAP_FAILURES);
    let bumped = drain(index, HEAP_FRESH_BUMPS) + drain(index, HEAP_REUSED_BUMPS);
    // A stolen block counts as popped from its victim's list.
    let allocated = popped + drain(index, HEAP_SHARED_POPS) + bumped;
    let demand = allocated + drain(index, HEAP_STEALS) + failures;
    tally(HEAP_ALLOCATIONS, allocated);
    tally(HEAP_FREES, freed);
    tally(HEAP_OVERFLOWS, freed - pushed);
    tally(HEAP_BUMPED_UNITS, bumped * units);
    tally(HEAP_IDLE_BLOCKS, select(0u, ring.stock - popped, demand != 0u));
    tally(SUM_LIVE, (allocated - freed) * units);
    tally(SUM_DEMAND + size_class / HEAP_ROWS, allocated + failures);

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
    set_ring(index, ring);
    tally(HEAP_LISTED_UNITS, ring.stock * units);
}

// Half of a ring is kept for the next round's frees.
fn full_stock(ring: heap_Ring, want: u32) -> u32 {
    return min(want + batch(), ring.capacity / 2u);
}

// Makes freed blocks allocatable, and spills each list's surplus.
@compute @workgroup_size(HEAP_LANES)
fn settle(@builtin(global_invocation_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    clear_sums(lane);
    for (var busy = busy_classes(id.x, id.y); busy != 0u; busy &= busy - 1u) {
        settle_list(id.x, id.y + firstTrailingBit(busy) * HEAP_ROWS);
    }
    if id.x < HEAP_LISTS && id.y == 0u {
        drain(heap_list_index(id.x, 0u), HEAP_BAD_SIZES);
        drain(heap_list_index(id.x, 0u), HEAP_DOUBLE_FREES);
        drain(heap_list_index(id.x, 0u), HEAP_STALE_FREES);
    }
    workgroupBarrier();

    let sum = atomicLoad(&sums[lane]);
    if sum != 0u && lane < HEAP_COUNTERS {
        atomicAdd(&heap_books.header.round[lane], sum);
    } else if sum != 0u && lane == SUM_LIVE {
        atomicAdd(&heap_books.header.live, sum);
    } else if sum != 0u {
        atomicAdd(&heap_books.classes[id.y + (lane - SUM_DEMAND) * HEAP_ROWS].demand, sum);
    }
    if HEAP_CLASSES > 1u && id.y == 0u && id.x < HEAP_CLASSES {
        let ring = heap_ring(shared_index(id.x));
        let end = max(ring.stock + atomicLoad(&heap_books.lists[shared_index(id.x)].given), ring.capacity);
        atomicAdd(&heap_books.header.unlisted, (end - ring.capacity) * heap_books.classes[id.x].units);
    }
}

fn refill_list(list: u32, size_class: u32) {
    let index = heap_list_index(list, size_class);
    let source = &heap_books.lists[shared_index(size_class)];
    let source_ring = heap_ring(shared_index(size_class));
    let want = heap_books.lists[index].want;
    var ring = heap_ring(index);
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
        atomicAdd(&heap_books.header.round[HEAP_TRANSFERS], 1u);
    }
    set_ring(index, ring);
    let victim = &heap_books.classes[size_class].victim;
    if ring.stock != 0u && list < atomicLoad(victim) {
        atomicMin(victim, list);
    }
}

// Tops up the lists that hold less than they are likely to need.
@compute @workgroup_size(HEAP_LANES)
fn refill(@builtin(global_invocation_id) id: vec3<u32>) {
    for (var busy = busy_classes(id.x, id.y); busy != 0u; busy &= busy - 1u) {
        refill_list(id.x, id.y + firstTrailingBit(busy) * HEAP_ROWS);
    }
}

// Frees the blocks that are older both than `expire_age` and than the generation `expire_before`.
// The two differ if the host's collects were dropped or reordered, and then one is too eager.
@compute @workgroup_size(HEAP_LANES)
fn expire(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let since = max(i32(heap_generation() - heap_books.header.expire_before), 0);
    let oldest_kept = max(heap_books.header.expire_age, u32(since));
    let end = min((group.x + 1u) * HEAP_EXPIRE_UNITS, heap_books.header.high_water);
    for (var unit = group.x * HEAP_EXPIRE_UNITS + lane; unit < end; unit += HEAP_LANES) {
        let state = atomicLoad(&heap_books.states[unit]);
        let age = (heap_generation() - (state >> 8u)) & HEAP_GENERATION_MASK;
        if heap_state_is_live(state) && age > oldest_kept {
            heap_free(group.x, heap_handle_of(unit, state >> 8u));
        }
    }
}
