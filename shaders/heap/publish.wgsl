// The step of a collect that closes the round: one workgroup, with a lane for each class.

fn bump_used() -> u32 {
    return min(atomicLoad(&heap_books.lists[HEAP_BUMP].taken), heap_ring(HEAP_BUMP).stock);
}

// The high-water mark with this round's bumps. The bump pointer's pages ascend.
fn high_water_now() -> u32 {
    let used = bump_used();
    let last = max(used, 1u) - 1u;
    let page = heap_books.slots[heap_ring(HEAP_BUMP).first + last / HEAP_PAGE_UNITS];
    let end = select((page >> 1u) + last % HEAP_PAGE_UNITS + 1u, 0u, used == 0u);
    return max(heap_books.header.high_water, end);
}

fn settle_shared(size_class: u32) {
    let list = &heap_books.lists[shared_index(size_class)];
    let units = heap_books.classes[size_class].units;
    let before = heap_ring(shared_index(size_class));
    let given = atomicExchange(&(*list).given, 0u);
    let pushed = min(given, before.capacity - before.stock);
    var ring = skip_oldest(before, min(atomicExchange(&(*list).taken, 0u), before.stock));
    ring.stock += pushed;
    set_ring(shared_index(size_class), ring);
    atomicAdd(&heap_books.header.loose, (given - pushed) * units);
    tally(HEAP_LISTED_UNITS, ring.stock * units);
    atomicStore(&heap_books.classes[size_class].victim, HEAP_LISTS);

    let demand = atomicExchange(&heap_books.classes[size_class].demand, 0u);
    if had_requests() {
        heap_books.classes[size_class].recent = demand;
    }
}

fn had_requests() -> bool {
    return this_round(HEAP_ALLOCATIONS) + this_round(HEAP_FAILURES) != 0u;
}

// Credits the arm that was in force, and takes up the learner's next one.
fn record_trial() {
    let header = &heap_books.header;
    if had_requests() {
        let bumps = this_round(HEAP_FRESH_BUMPS) + this_round(HEAP_REUSED_BUMPS);
        let trial = &(*header).trials[(*header).arm];
        (*trial)[0] += this_round(HEAP_ALLOCATIONS);
        (*trial)[1] += this_round(HEAP_SHARED_POPS) + this_round(HEAP_STEALS) + bumps;
        (*trial)[2] += this_round(HEAP_TRANSFERS);
        (*trial)[3] += this_round(HEAP_IDLE_BLOCKS);
    }
    (*header).arm = (*header).next_arm;
}

fn close_round() {
    let header = &heap_books.header;
    let used = bump_used();
    (*header).high_water = high_water_now();
    (*header).listed = atomicLoad(&sums[HEAP_LISTED_UNITS]);
    if HEAP_CLASSES > 1u && (*header).sweeping != 0u {
        rebuild_bump();
        atomicStore(&(*header).unlisted, 0u);
        atomicStore(&(*header).round[HEAP_SWEEPS], 1u);
    } else {
        (*header).listed += this_round(HEAP_LISTED_UNITS);
        // Bumps that fell across a gap or the end were not handed out.
        let passed = used - (heap_ring(HEAP_BUMP).stock - (*header).bump_room);
        atomicAdd(&(*header).loose, passed - this_round(HEAP_BUMPED_UNITS));
        (*header).bump_room -= passed;
    }
    atomicStore(&heap_books.lists[HEAP_BUMP].taken, heap_ring(HEAP_BUMP).stock - (*header).bump_room);
    let free = (*header).listed + atomicLoad(&(*header).loose);
    (*header).free_floor = select(min((*header).free_floor, free), free, (*header).sweeping != 0u);
    (*header).sweep_forced = 0u;
    (*header).generation += 1u;

    record_trial();
    let failures = this_round(HEAP_FAILURES);
    (*header).pressure = failures;
    if failures != 0u {
        let bytes = vec2(atomicLoad(&(*header).live), HEAP_UNITS) * HEAP_UNIT_WORDS * 4u;
        raise_pressure(vec4(HEAP_ID, failures, bytes));
    }
}

@compute @workgroup_size(HEAP_LANES)
fn publish(@builtin(local_invocation_index) lane: u32) {
    clear_sums(lane);
    if lane < HEAP_CLASSES {
        settle_shared(lane);
    }
    storageBarrier();
    workgroupBarrier();
    if lane == 0u {
        close_round();
    }
    storageBarrier();
    if lane < HEAP_COUNTERS {
        let amount = atomicExchange(&heap_books.header.round[lane], 0u);
        let total = &heap_books.header.totals[lane];
        (*total)[0] += amount;
        (*total)[1] += u32((*total)[0] < amount);
    }
}
