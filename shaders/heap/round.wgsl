// What the passes of both kinds of heap share.

fn this_round(counter: u32) -> u32 {
    return atomicLoad(&heap_books.header.round[counter]);
}

fn count_in_round(counter: u32, amount: u32) {
    if amount != 0u {
        atomicAdd(&heap_books.header.round[counter], amount);
    }
}

fn add_to_total(counter: u32) {
    let amount = atomicExchange(&heap_books.header.round[counter], 0u);
    let total = &heap_books.header.totals[counter];
    (*total)[0] += amount;
    (*total)[1] += u32((*total)[0] < amount);
}

// Raises pressure, adds the round's counts to the totals, and starts the next generation.
// One invocation calls it, alone in its dispatch.
fn close_round() {
    let header = &heap_books.header;
    let failures = this_round(HEAP_FAILURES);
    (*header).pressure = failures;
    if failures != 0u {
        let bytes = vec2(atomicLoad(&(*header).live), HEAP_UNITS) * HEAP_UNIT_WORDS * 4u;
        raise_pressure(vec4(HEAP_ID, failures, bytes));
    }
    for (var counter = 0u; counter < HEAP_COUNTERS; counter++) {
        add_to_total(counter);
    }
    (*header).generation += 1u;
}

// Whether a block is older both than `expire_age` and than the generation `expire_before`. The two
// differ if the host's collects were dropped or reordered, and then one is too eager. `mask` covers
// the bits that were kept of its generation; having fewer can only make it seem younger.
fn has_expired(generation: u32, mask: u32) -> bool {
    let since = max(i32(heap_generation() - heap_books.header.expire_before), 0);
    return ((heap_generation() - generation) & mask) > max(heap_books.header.expire_age, u32(since));
}
