// A node pool: blocks of one size on free lists, which are popped and pushed by ticket.

// A ring of slots, each `node << 1 | known zero`. Within a round the `stock` slots from `base` are
// only read, and those after them only written, each by the holder of one ticket.
struct heap_Ring {
    first: u32,
    capacity: u32,
    base: u32,
    stock: u32,
}

// One cache line.
struct heap_List {
    // A heap_Ring, as a vector so that it takes one load.
    ring: vec4<u32>,
    // Tickets drawn this round, to pop and to push.
    taken: atomic<u32>,
    given: atomic<u32>,
    // Smoothed allocations a round.
    want: u32,
    // What became of this list's calls, other than plain pops and pushes.
    outcomes: array<atomic<u32>, HEAP_OUTCOMES>,
}

struct heap_Books {
    header: heap_Header,
    // The workgroups' lists, the shared list, and the bump pointer, whose tickets are nodes.
    @align(64) lists: array<heap_List, HEAP_BUMP + 1u>,
    // Every workgroup's list before this one is empty.
    @size(64) victim: atomic<u32>,
    // For each node: `generation << 2 | HEAP_BORN | HEAP_DELETED`.
    states: array<atomic<u32>, HEAP_UNITS>,
    slots: array<u32>,
}

const HEAP_SHARED = HEAP_LISTS;
const HEAP_BUMP = HEAP_LISTS + 1u;
const HEAP_DELETED = 1u;
const HEAP_BORN = 2u;
const HEAP_KNOWN_ZERO = 1u;
// Beyond any stock, and far from wrapping.
const HEAP_LAST_TICKET = 1u << 30u;

// Where a node is looked for once the own list is empty, in order.
const HEAP_TRY_SHARED = 0u;
const HEAP_TRY_NEIGHBOUR = 1u;
const HEAP_TRY_BUMP = 2u;
const HEAP_TRY_ANY = 3u;

fn heap_ring(list: u32) -> heap_Ring {
    let words = heap_books.lists[list].ring;
    return heap_Ring(words.x, words.y, words.z, words.w);
}

// Where the slot `position` places after the base lies, for a position up to the capacity.
fn heap_slot_index(ring: heap_Ring, position: u32) -> u32 {
    let index = ring.base + position;
    return ring.first + min(index, index - ring.capacity);
}

fn heap_count(list: u32, outcome: u32) {
    atomicAdd(&heap_books.lists[list].outcomes[outcome], 1u);
}

fn heap_state_is_live(state: u32) -> bool {
    return (state & (HEAP_BORN | HEAP_DELETED)) == HEAP_BORN;
}

// The state of the block that this handle was made for; zero if that block is gone.
fn heap_state_of(block: u32) -> u32 {
    let unit = min(heap_unit_of(block), HEAP_UNITS - 1u);
    let state = atomicLoad(&heap_books.states[unit]);
    return select(0u, state, heap_handle_of(unit, state >> 2u) == block);
}

fn heap_live_units(block: u32) -> u32 {
    return u32(heap_state_is_live(heap_state_of(block)));
}

fn heap_needs_clearing(claim: heap_Claim) -> bool {
    return !claim.known_zero;
}

fn heap_claim(list: u32, units: u32) -> heap_Claim {
    var slot = HEAP_NONE;
    if units == 1u {
        slot = heap_pop_own(list);
    }
    if slot == HEAP_NONE {
        var found = vec2(HEAP_NONE, HEAP_BAD_SIZES);
        if units == 1u {
            found = heap_search(list);
        }
        slot = found.x;
        heap_count(list, found.y);
    }
    let generation = heap_generation();
    var block = HEAP_NULL;
    if slot != HEAP_NONE {
        atomicStore(&heap_books.states[slot >> 1u], (generation << 2u) | HEAP_BORN);
        block = heap_handle_of(slot >> 1u, generation);
    }
    return heap_Claim(block, 1u, (slot & HEAP_KNOWN_ZERO) != 0u);
}

// The top slot, or HEAP_NONE.
fn heap_pop_own(list: u32) -> u32 {
    let ring = heap_ring(list);
    let ticket = atomicAdd(&heap_books.lists[list].taken, 1u);
    var slot = HEAP_NONE;
    if ticket < ring.stock {
        slot = heap_books.slots[heap_slot_index(ring, ring.stock - 1u - ticket)];
    } else if ticket > HEAP_LAST_TICKET {
        // Keeps the counter from wrapping round to the stock, however many calls fail.
        atomicStore(&heap_books.lists[list].taken, HEAP_LAST_TICKET);
    }
    return slot;
}

// A slot from anywhere else or HEAP_NONE, and the outcome to count. Every source is a list, so one
// short loop serves them all and lanes that differ stay together.
fn heap_search(own: u32) -> vec2<u32> {
    var slot = HEAP_NONE;
    var source = HEAP_TRY_SHARED;
    var list = HEAP_SHARED;
    var victim = 0u;
    loop {
        let ring = heap_ring(list);
        // Looking first spares an empty list the write, and keeps its counter from wrapping.
        var ticket = atomicLoad(&heap_books.lists[list].taken);
        if ticket < ring.stock {
            ticket = atomicAdd(&heap_books.lists[list].taken, 1u);
        }
        if ticket < ring.stock {
            slot = (ticket << 1u) | HEAP_KNOWN_ZERO;
            if list != HEAP_BUMP {
                let position = select(ring.stock - 1u - ticket, ticket, list == HEAP_SHARED);
                slot = heap_books.slots[heap_slot_index(ring, position)];
            }
            break;
        }

        let tried_victim = source == HEAP_TRY_ANY;
        source = min(source + 1u, HEAP_TRY_ANY);
        if source == HEAP_TRY_ANY {
            // Lists only get emptier within a round, so none is visited twice.
            let known = atomicLoad(&heap_books.victim);
            victim = max(known, victim + u32(tried_victim));
            if victim > known {
                atomicMax(&heap_books.victim, victim);
            }
            if victim >= HEAP_LISTS {
                break;
            }
        }
        list = select(victim, (own + HEAP_LISTS - 1u) % HEAP_LISTS, source == HEAP_TRY_NEIGHBOUR);
        list = select(list, HEAP_BUMP, source == HEAP_TRY_BUMP);
    }
    var outcome = select(HEAP_STEALS, HEAP_SHARED_POPS, list == HEAP_SHARED);
    outcome = select(outcome, HEAP_FRESH_BUMPS, list == HEAP_BUMP);
    return vec2(slot, select(outcome, HEAP_FAILURES, slot == HEAP_NONE));
}

fn heap_release(list: u32, block: u32, known_zero: bool) -> bool {
    let unit = heap_unit_of(block);
    var state = heap_state_of(block);
    if heap_state_is_live(state) {
        // Until the next collect the word can only gain this bit, so one caller sees it clear.
        state = atomicOr(&heap_books.states[unit], HEAP_DELETED);
    }
    let freed = heap_state_is_live(state);
    if freed {
        var onto = list;
        loop {
            let ring = heap_ring(onto);
            let position = ring.stock + atomicAdd(&heap_books.lists[onto].given, 1u);
            // The shared list has two slots for each node, so it is never full.
            if position < ring.capacity || onto == HEAP_SHARED {
                heap_books.slots[heap_slot_index(ring, position)] = (unit << 1u) | u32(known_zero);
                break;
            }
            onto = HEAP_SHARED;
        }
    } else if block != HEAP_NULL {
        heap_count(list, select(HEAP_DOUBLE_FREES, HEAP_STALE_FREES, state == 0u));
    }
    return freed;
}
