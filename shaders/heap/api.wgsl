// The calls that every heap has. `nodes/` and `holes/` each supply the books behind them, with
// `heap_claim`, `heap_needs_clearing`, `heap_count`, `heap_release` and `heap_live_units`.
//
// `list` picks a free list: pass the workgroup's index, though any number is correct.
// A round is the time between two collects. Invariant: within a round, every word of the books
// that is not atomic is either constant, or written by one invocation and read by none.

struct heap_Header {
    generation: u32,
    pressure: u32,
    // In units. Nothing at or above the high-water mark was handed out before this round.
    high_water: u32,
    bump_room: u32,
    live: atomic<u32>,
    // Free nodes, or holes.
    free_blocks: atomic<u32>,
    // How many more nodes, or leaves, the running collect may clear.
    clear_budget: atomic<i32>,
    // Holes only: the end of the hole that a list uses until it has found one of its own, or zero.
    main_hole: u32,
    // Nodes only: the batch size is `1 << arm`, and this many of the oldest shared slots are zero.
    arm: u32,
    cleared_slots: u32,
    // Written by the host.
    next_arm: u32,
    expire_age: u32,
    expire_before: u32,
    // Low and high words.
    totals: array<array<u32, 2>, HEAP_COUNTERS>,
    // For each arm: allocations, misses, transfers and idle blocks.
    trials: array<array<u32, 4>, HEAP_ARMS>,
    round: array<atomic<u32>, HEAP_COUNTERS>,
}

struct heap_Claim {
    block: u32,
    units: u32,
    known_zero: bool,
}

const HEAP_NONE = 0xffffffffu;
const HEAP_GENERATION_MASK = 0xffffffu;

// A block of at least `bytes` bytes with any contents, or HEAP_NULL.
fn heap_alloc(list: u32, bytes: u32) -> u32 {
    heap_use_bindings();
    return heap_claim(list % HEAP_LISTS, heap_units_for(bytes)).block;
}

// A block that is all zeros, or HEAP_NULL.
fn heap_alloc_zeroed(list: u32, bytes: u32) -> u32 {
    let claim = heap_claim(list % HEAP_LISTS, heap_units_for(bytes));
    if claim.block != HEAP_NULL && heap_needs_clearing(claim) {
        heap_count(list % HEAP_LISTS, HEAP_CLEARS);
        heap_clear_units(heap_unit_of(claim.block), claim.units);
    }
    return claim.block;
}

// True for the one call that frees the block. A null, stale or freed handle changes nothing.
// The block keeps its contents until the next collect, and is reused only after it.
fn heap_free(list: u32, block: u32) -> bool {
    heap_use_bindings();
    return heap_release(list % HEAP_LISTS, block, false);
}

// The same, for a block that the caller knows to be all zeros: it will need no clearing.
fn heap_free_zeroed(list: u32, block: u32) -> bool {
    heap_use_bindings();
    return heap_release(list % HEAP_LISTS, block, true);
}

// A block of at least `bytes` bytes that starts with the old one's contents. If it is another
// block, the old one is freed. On HEAP_NULL the old one stays as it was.
fn heap_resize(list: u32, block: u32, bytes: u32) -> u32 {
    let had = heap_live_units(block);
    let needed = heap_units_for(bytes);
    let dead = block != HEAP_NULL && had == 0u;
    var resized = select(HEAP_NULL, block, needed <= had);
    // Moving pays only if it gives half of the block back.
    if !dead && (needed > had || needed <= had / 2u) {
        let moved = heap_alloc(list, bytes);
        if moved != HEAP_NULL {
            heap_copy(moved, 0u, block, 0u, min(had, needed) * HEAP_UNIT_WORDS);
            heap_free(list, block);
            resized = moved;
        }
    }
    return resized;
}

// A new block with the size and contents of a live one, or HEAP_NULL.
fn heap_clone(list: u32, block: u32) -> u32 {
    let bytes = heap_size(block);
    var twin = HEAP_NULL;
    if bytes != 0u {
        twin = heap_alloc(list, bytes);
        heap_copy(twin, 0u, block, 0u, bytes / 4u);
    }
    return twin;
}

// False for a handle that is null, freed or stale.
fn heap_is_live(block: u32) -> bool {
    return heap_live_units(block) != 0u;
}

// The usable bytes of a live block; otherwise zero.
fn heap_size(block: u32) -> u32 {
    return heap_live_units(block) * HEAP_UNIT_WORDS * 4u;
}

// How many collects have run.
fn heap_generation() -> u32 {
    return heap_books.header.generation;
}

// Whether an allocation failed between the last two collects.
fn heap_under_pressure() -> bool {
    return heap_books.header.pressure != 0u;
}

// Keeps both buffers in an automatic layout, whatever else the shader calls.
fn heap_use_bindings() {
    _ = arrayLength(&heap_data);
    _ = heap_generation();
}

// A size of zero wraps to more units than a block can have.
fn heap_units_for(bytes: u32) -> u32 {
    return (bytes - 1u) / (HEAP_UNIT_WORDS * 4u) + 1u;
}
