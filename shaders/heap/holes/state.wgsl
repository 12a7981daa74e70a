// A block's state, which lies in the half words of its own units.
//
// A block of one or two units has a short state, in its first half word: the flags and 13 bits of
// its generation. A longer block has the first whole word that is its own. The upper half holds 11
// more bits of the generation, and the size; a size too large for it is in the next word.
// Invariant: bit 15 of a half word is set only in the state of a live block.

const HEAP_LIVE = 0x8000u;
const HEAP_WHOLE_WORD = 0x4000u;
// In a short state: the block has two units. In a whole word: it starts one unit before the word.
const HEAP_ONE_MORE = 0x2000u;
const HEAP_SHORT_GENERATION = 0x1fffu;
const HEAP_LARGEST_IN_WORD = 17u;

struct heap_State {
    bits: u32,
    // Where they lie: the word, and the shift to its upper half if they are there.
    index: u32,
    shift: u32,
}

fn heap_is_whole_word(bits: u32) -> bool {
    return (bits & HEAP_WHOLE_WORD) != 0u;
}

fn heap_starts_early(bits: u32) -> bool {
    return (~bits & (HEAP_WHOLE_WORD | HEAP_ONE_MORE)) == 0u;
}

fn heap_kept_generation(bits: u32) -> u32 {
    return select(HEAP_SHORT_GENERATION, HEAP_GENERATION_MASK, heap_is_whole_word(bits));
}

fn heap_generation_of(bits: u32) -> u32 {
    let generation = (bits & HEAP_SHORT_GENERATION) | (((bits >> 20u) & 0x7ffu) << 13u);
    return generation & heap_kept_generation(bits);
}

fn heap_units_of(state: heap_State) -> u32 {
    let code = (state.bits >> 16u) & 15u;
    var units = select(1u + u32((state.bits & HEAP_ONE_MORE) != 0u), code + 2u, heap_is_whole_word(state.bits));
    if heap_is_whole_word(state.bits) && code == 0u {
        let halves = atomicLoad(&heap_books.states[state.index + 1u]);
        units = (halves & 0x7fffu) | ((halves >> 16u) << 15u);
    }
    return units;
}

fn heap_mark_live(unit: u32, units: u32, generation: u32) {
    let bits = HEAP_LIVE | (generation & HEAP_SHORT_GENERATION);
    if units <= 2u {
        // The other half of the word may be changing. Nothing looks live between the two steps.
        let shift = unit % 2u * 16u;
        atomicAnd(&heap_books.states[unit / 2u], ~(0xffffu << shift));
        atomicOr(&heap_books.states[unit / 2u], (bits | ((units - 1u) * HEAP_ONE_MORE)) << shift);
    } else {
        let index = (unit + 1u) / 2u;
        let code = select(units - 2u, 0u, units > HEAP_LARGEST_IN_WORD);
        let upper = (((generation >> 13u) & 0x7ffu) << 4u) | code;
        atomicStore(&heap_books.states[index], bits | HEAP_WHOLE_WORD | (unit % 2u * HEAP_ONE_MORE) | (upper << 16u));
        if code == 0u {
            atomicStore(&heap_books.states[index + 1u], (units & 0x7fffu) | ((units >> 15u) << 16u));
        }
    }
}

// Whether these bits, live or not, are those of the handle's generation.
fn heap_names(block: u32, bits: u32) -> bool {
    let kept = heap_kept_generation(bits) << HEAP_INDEX_BITS;
    return ((block ^ (heap_generation_of(bits) << HEAP_INDEX_BITS)) & kept) == 0u;
}

// The state of the block that this handle was made for. Its index is HEAP_NONE if that block is gone.
fn heap_state_of(block: u32) -> heap_State {
    let unit = heap_unit_of(block);
    let odd = unit % 2u != 0u;
    let index = (unit + 1u) / 2u;
    let bits = atomicLoad(&heap_books.states[index]);
    var state = heap_State(0u, HEAP_NONE, 0u);
    if heap_starts_early(bits) == odd && heap_names(block, bits) && unit < HEAP_UNITS {
        state = heap_State(bits, index, 0u);
    }
    if odd && (state.bits & HEAP_LIVE) == 0u && unit < HEAP_UNITS {
        let short = atomicLoad(&heap_books.states[index - 1u]) >> 16u;
        if !heap_is_whole_word(short) && heap_names(block, short) {
            state = heap_State(short, index - 1u, 16u);
        }
    }
    return state;
}

fn heap_live_units(block: u32) -> u32 {
    let state = heap_state_of(block);
    var units = 0u;
    if (state.bits & HEAP_LIVE) != 0u {
        units = heap_units_of(state);
    }
    return units;
}

fn heap_release(list: u32, block: u32, known_zero: bool) -> bool {
    let state = heap_state_of(block);
    var freed = (state.bits & HEAP_LIVE) != 0u;
    if freed {
        // Until the next collect the state can only lose this bit, so one caller sees it set.
        let live = HEAP_LIVE << state.shift;
        freed = (atomicAnd(&heap_books.states[state.index], ~live) & live) != 0u;
    }
    if freed {
        let start = heap_unit_of(block);
        let end = start + heap_units_of(state);
        var page = start / HEAP_PAGE_UNITS;
        atomicAdd(&heap_books.pages[page].calls[0], 1u << 16u);
        loop {
            heap_note_contents(page, start, end, known_zero);
            page++;
            if page * HEAP_PAGE_UNITS >= end {
                break;
            }
        }
    } else if block != HEAP_NULL {
        heap_count(list, select(HEAP_DOUBLE_FREES, HEAP_STALE_FREES, state.index == HEAP_NONE));
    }
    return freed;
}

// Tells a page what its part of a freed block holds.
fn heap_note_contents(page: u32, start: u32, end: u32, known_zero: bool) {
    let record = &heap_books.pages[page];
    let leaves = heap_leaves(page, start, end);
    if known_zero {
        // A leaf wholly inside the block has no other free units to be dirty.
        var inside = leaves;
        if start % HEAP_LEAF_UNITS != 0u && start / HEAP_PAGE_UNITS == page {
            inside &= ~(1u << (start / HEAP_LEAF_UNITS % 32u));
        }
        if end / HEAP_PAGE_UNITS == page {
            inside &= ~(1u << (end / HEAP_LEAF_UNITS % 32u));
        }
        atomicAnd(&(*record).soiled, ~inside);
        atomicOr(&(*record).wiped, leaves);
    } else if HEAP_CLEAR_BUDGET != 0u {
        atomicOr(&(*record).soiling, leaves);
    } else {
        // With no budget to spend wisely, a plain store will do.
        atomicStore(&(*record).soiling, HEAP_NONE);
    }
}

fn heap_needs_clearing(claim: heap_Claim) -> bool {
    let start = heap_unit_of(claim.block);
    let end = select(start + claim.units, 0u, claim.known_zero);
    var soiled = 0u;
    for (var page = start / HEAP_PAGE_UNITS; page * HEAP_PAGE_UNITS < end; page++) {
        soiled |= atomicLoad(&heap_books.pages[page].soiled) & heap_leaves(page, start, end);
    }
    return soiled != 0u;
}
