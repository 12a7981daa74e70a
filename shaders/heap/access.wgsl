// Reading and writing blocks, and asking about them.

// The index of the block's first word in `heap_data`, for use with any atomic function.
fn heap_word(block: u32) -> u32 {
    return heap_unit_of(block) * HEAP_UNIT_WORDS;
}

fn heap_load(block: u32, word: u32) -> u32 {
    return atomicLoad(&heap_data[heap_word(block) + word]);
}

// Does nothing for HEAP_NULL.
fn heap_store(block: u32, word: u32, value: u32) {
    if block != HEAP_NULL {
        atomicStore(&heap_data[heap_word(block) + word], value);
    }
}

// False for a handle that is null, freed or stale.
fn heap_is_live(block: u32) -> bool {
    return heap_state_is_live(heap_state_of(block));
}

// The usable bytes of a live block; otherwise zero.
fn heap_size(block: u32) -> u32 {
    return heap_live_units(heap_state_of(block)) * HEAP_UNIT_WORDS * 4u;
}

fn heap_live_units(state: u32) -> u32 {
    return select(0u, heap_books.classes[heap_state_class(state)].units, heap_state_is_live(state));
}

// How many collects have run.
fn heap_generation() -> u32 {
    return heap_books.header.generation;
}

// Whether an allocation failed between the last two collects.
fn heap_under_pressure() -> bool {
    return heap_books.header.pressure != 0u;
}
