// Allocation. `list` picks a free list: pass the workgroup's index, though any number is correct.

// The handle of no block. Zeroed memory is full of them.
const HEAP_NULL = 0u;

// Where a block is looked for once the own list is empty, in order.
const HEAP_TRY_SHARED = 0u;
const HEAP_TRY_NEIGHBOUR = 1u;
const HEAP_TRY_BUMP = 2u;
// The bump pointer gets several tries, as a block may land across a gap between its pages.
const HEAP_TRY_ANY = HEAP_TRY_BUMP + 8u;
// Beyond any stock, and far from wrapping.
const HEAP_LAST_TICKET = 1u << 30u;

// A block of at least `bytes` bytes with any contents, or HEAP_NULL.
fn heap_alloc(list: u32, bytes: u32) -> u32 {
    return heap_claim(list % HEAP_LISTS, bytes).block;
}

// A block that is all zeros, or HEAP_NULL.
fn heap_alloc_zeroed(list: u32, bytes: u32) -> u32 {
    let claim = heap_claim(list % HEAP_LISTS, bytes);
    if claim.block != HEAP_NULL && !claim.known_zero {
        atomicAdd(&heap_books.lists[claim.own].outcomes[HEAP_CLEARS], 1u);
        let start = heap_word(claim.block);
        for (var word = start; word < start + claim.units * HEAP_UNIT_WORDS; word += 4u) {
            atomicStore(&heap_data[word], 0u);
            atomicStore(&heap_data[word + 1u], 0u);
            atomicStore(&heap_data[word + 2u], 0u);
            atomicStore(&heap_data[word + 3u], 0u);
        }
    }
    return claim.block;
}

struct heap_Claim {
    block: u32,
    units: u32,
    own: u32,
    known_zero: bool,
}

fn heap_claim(list: u32, bytes: u32) -> heap_Claim {
    // Keeps the data buffer in automatic layouts, whatever else the shader calls.
    _ = arrayLength(&heap_data);
    let needed = (bytes - 1u) / (HEAP_UNIT_WORDS * 4u) + 1u;
    let valid = needed <= HEAP_MAX_UNITS;
    let size = heap_class_for(select(1u, needed, valid));
    let own = heap_list_index(list, size.x);

    var slot = HEAP_NONE;
    if valid {
        slot = heap_pop_own(own);
    }
    if slot == HEAP_NONE {
        var outcome = HEAP_BAD_SIZES;
        if valid {
            let found = heap_search(list, size);
            slot = found.x;
            outcome = found.y;
        }
        atomicAdd(&heap_books.lists[own].outcomes[outcome], 1u);
    }

    let found = slot != HEAP_NONE;
    let unit = slot >> 1u;
    let generation = heap_generation();
    if found {
        atomicStore(&heap_books.states[unit], (generation << 8u) | ((size.x + 1u) << 1u));
    }
    let block = select(HEAP_NULL, heap_handle_of(unit, generation), found);
    return heap_Claim(block, size.y, own, (slot & HEAP_KNOWN_ZERO) != 0u);
}

// The top slot, or HEAP_NONE. Even an empty list draws a ticket, which tells `collect` that it is
// in use.
fn heap_pop_own(own: u32) -> u32 {
    let ring = heap_ring(own);
    let ticket = atomicAdd(&heap_books.lists[own].taken, 1u);
    var slot = HEAP_NONE;
    if ticket < ring.stock {
        slot = heap_books.slots[heap_slot_index(ring, ring.stock - 1u - ticket)];
    } else if ticket > HEAP_LAST_TICKET {
        // Keeps the counter from wrapping round to the stock, however many calls fail.
        atomicStore(&heap_books.lists[own].taken, HEAP_LAST_TICKET);
    }
    return slot;
}

// A slot from anywhere else or HEAP_NONE, and the outcome to count. Every source is a list, so one
// short loop serves them all and lanes that differ stay together.
fn heap_search(list: u32, size: vec2<u32>) -> vec2<u32> {
    var slot = HEAP_NONE;
    var source = HEAP_TRY_SHARED;
    var index = heap_list_index(HEAP_LISTS, size.x);
    var victim = 0u;
    loop {
        let bumping = index == HEAP_BUMP;
        let count = select(1u, size.y, bumping);
        let ring = heap_ring(index);
        // Looking first spares an empty list the write, and keeps its counter from wrapping.
        var ticket = atomicLoad(&heap_books.lists[index].taken);
        if ticket + count <= ring.stock {
            ticket = atomicAdd(&heap_books.lists[index].taken, count);
        }
        let stocked = ticket + count <= ring.stock;
        if stocked {
            let oldest_first = select(ticket, ticket / HEAP_PAGE_UNITS, bumping);
            let lifo = !bumping && source != HEAP_TRY_SHARED;
            let position = select(oldest_first, ring.stock - 1u - ticket, lifo);
            let found = heap_books.slots[heap_slot_index(ring, position)];
            let within = select(0u, ticket % HEAP_PAGE_UNITS, bumping);
            let whole = within + count <= HEAP_PAGE_UNITS || (found & 1u) != 0u;
            slot = select(HEAP_NONE, found + (within << 1u), whole);
        }
        if slot != HEAP_NONE {
            break;
        }

        let tried_victim = source == HEAP_TRY_ANY;
        source = select(min(source + 1u, HEAP_TRY_ANY), HEAP_TRY_ANY, bumping && !stocked);
        if source == HEAP_TRY_ANY {
            // Lists only get emptier within a round, so none is visited twice.
            let known = atomicLoad(&heap_books.classes[size.x].victim);
            victim = max(known, victim + u32(tried_victim));
            if victim > known {
                atomicMax(&heap_books.classes[size.x].victim, victim);
            }
            if victim == HEAP_LISTS {
                break;
            }
        }
        let next = select(victim, (list + HEAP_LISTS - 1u) % HEAP_LISTS, source == HEAP_TRY_NEIGHBOUR);
        let to_bump = source >= HEAP_TRY_BUMP && source < HEAP_TRY_ANY;
        index = select(heap_list_index(next, size.x), HEAP_BUMP, to_bump);
    }

    var outcome = select(HEAP_STEALS, HEAP_SHARED_POPS, source == HEAP_TRY_SHARED);
    if slot == HEAP_NONE {
        outcome = HEAP_FAILURES;
    } else if index == HEAP_BUMP {
        let fresh = (slot >> 1u) >= heap_books.header.high_water;
        slot = (slot & ~HEAP_KNOWN_ZERO) | u32(fresh);
        outcome = select(HEAP_REUSED_BUMPS, HEAP_FRESH_BUMPS, fresh);
    }
    return vec2(slot, outcome);
}
