// The heap's bookkeeping. The host prepends the upper-case constants that are not defined here,
// declares the two buffers, and swaps the prefix of every name for the heap's own.
//
// A unit is 16 bytes, or one node of a node pool. A round is the time between two collects.
// Invariant: within a round, every field that is not atomic is either constant or, for a slot,
// written by one invocation and read by none.

// A ring of slots, each `first unit << 1 | known zero`. Within a round the `stock` slots from
// `base` are only read, and those after them only written, each by the holder of one ticket.
struct heap_Ring {
    first: u32,
    capacity: u32,
    base: u32,
    stock: u32,
}

// One cache line for each list and class.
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

struct heap_Class {
    units: u32,
    // Requests in this round, and in the last round that had any.
    demand: atomic<u32>,
    recent: u32,
    // How many more blocks the running sweep should cut.
    quota: atomic<i32>,
    // Every workgroup list before this one is empty.
    victim: atomic<u32>,
}

struct heap_Header {
    generation: u32,
    // The batch size is `1 << arm`.
    arm: u32,
    pressure: u32,
    sweeping: u32,
    // Written by the host.
    next_arm: u32,
    sweep_forced: u32,
    expire_age: u32,
    expire_before: u32,
    // The rest is in units. Nothing at or above the high-water mark was ever handed out.
    high_water: u32,
    live: atomic<u32>,
    listed: u32,
    // Free, but on no list until the next sweep.
    loose: atomic<u32>,
    // About how much has found its shared list full since the last sweep.
    unlisted: atomic<u32>,
    // The least free memory since the last sweep.
    free_floor: u32,
    bump_room: u32,
    // Low and high words.
    totals: array<array<u32, 2>, HEAP_COUNTERS>,
    // For each arm: allocations, misses, transfers and idle blocks.
    trials: array<array<u32, 4>, HEAP_ARMS>,
    round: array<atomic<u32>, HEAP_COUNTERS>,
}

// What the last sweep found: where the page's first live block starts and its last one ends.
struct heap_Page {
    first_live: u32,
    last_end: u32,
}

struct heap_Books {
    // The workgroups' lists, a shared list for each class, and the bump pointer. The last is a
    // list too: its tickets are units, and its slots are pages, `first unit << 1 | next adjoins`.
    lists: array<heap_List, HEAP_BUMP + 1u>,
    header: heap_Header,
    classes: array<heap_Class, HEAP_CLASSES>,
    pages: array<heap_Page, HEAP_PAGES>,
    // At a block's first unit: `generation << 8 | (class + 1) << 1 | deleted`.
    // Invariant: no other word looks live.
    states: array<atomic<u32>, HEAP_UNITS>,
    slots: array<u32>,
}

const HEAP_BUMP = (HEAP_LISTS + 1u) * HEAP_CLASSES;
const HEAP_DELETED = 1u;
const HEAP_KNOWN_ZERO = 1u;
const HEAP_GENERATION_MASK = 0xffffffu;
const HEAP_NONE = 0xffffffffu;

fn heap_list_index(list: u32, size_class: u32) -> u32 {
    return list * HEAP_CLASSES + size_class;
}

fn heap_ring(index: u32) -> heap_Ring {
    let words = heap_books.lists[index].ring;
    return heap_Ring(words.x, words.y, words.z, words.w);
}

// Where the slot `position` places after the base lies, for a position up to the capacity.
fn heap_slot_index(ring: heap_Ring, position: u32) -> u32 {
    let index = ring.base + position;
    return ring.first + min(index, index - ring.capacity);
}

// The class and its units, for 1 to HEAP_MAX_UNITS units: one for each size up to 8, then four to
// a doubling. This agrees with `classes`, and is quicker than a table.
fn heap_class_for(units: u32) -> vec2<u32> {
    let below = select(0u, units - 1u, HEAP_CLASSES > 1u);
    let shift = firstLeadingBit(below | 4u) - 2u;
    let steps = below >> shift;
    return vec2(shift * 4u + steps, (steps + 1u) << shift);
}

fn heap_state_is_live(state: u32) -> bool {
    return state != 0u && (state & HEAP_DELETED) == 0u;
}

fn heap_state_class(state: u32) -> u32 {
    return min(((state >> 1u) & 0x7fu) - 1u, HEAP_CLASSES - 1u);
}

// A handle is `generation << HEAP_INDEX_BITS | first unit + 1`.
fn heap_handle_of(unit: u32, generation: u32) -> u32 {
    return (generation << HEAP_INDEX_BITS) | (unit + 1u);
}

fn heap_unit_of(block: u32) -> u32 {
    return (block & ((1u << HEAP_INDEX_BITS) - 1u)) - 1u;
}

// The state of the block that this handle was made for; zero if that block is gone.
fn heap_state_of(block: u32) -> u32 {
    let unit = min(heap_unit_of(block), HEAP_UNITS - 1u);
    let state = atomicLoad(&heap_books.states[unit]);
    return select(0u, state, heap_handle_of(unit, state >> 8u) == block);
}

// Pushes onto a list. False if it is full.
fn heap_push(index: u32, slot: u32) -> bool {
    let ring = heap_ring(index);
    let position = ring.stock + atomicAdd(&heap_books.lists[index].given, 1u);
    let fits = position < ring.capacity;
    if fits {
        heap_books.slots[heap_slot_index(ring, position)] = slot;
    }
    return fits;
}
