// Clearing free units during a collect, so that their leaves are known to be zero.

// Takes in what this round's frees told the page, and picks the leaves to clear now.
fn leaves_to_scrub(page: u32) -> u32 {
    let record = &heap_books.pages[page];
    let soiled = atomicLoad(&(*record).soiled) | atomicLoad(&(*record).soiling);
    // A block that was freed as zeros must need no clearing, so what shares its leaves is cleared
    // whatever the budget.
    var leaves = soiled & atomicLoad(&(*record).wiped);
    if HEAP_CLEAR_BUDGET != 0u {
        var rest = soiled & ~leaves;
        var granted = 0;
        if rest != 0u && atomicLoad(&heap_books.header.clear_budget) > 0 {
            granted = atomicSub(&heap_books.header.clear_budget, i32(countOneBits(rest)));
        }
        for (; rest != 0u && granted > 0; granted--) {
            leaves |= rest & (0u - rest);
            rest &= rest - 1u;
        }
    }
    atomicStore(&(*record).soiled, soiled & ~leaves);
    atomicStore(&(*record).soiling, 0u);
    atomicStore(&(*record).wiped, 0u);
    return leaves;
}

// Clears the free units in these leaves of a page. Earlier pages' blocks end at `start`.
fn scrub(page: u32, start: u32, leaves: u32) {
    let base = page * HEAP_PAGE_UNITS;
    let end = min(base + (32u - countLeadingZeros(leaves)) * HEAP_LEAF_UNITS, heap_books.header.high_water);
    var cleared = 0u;
    for (var unit = max(start, base); unit < end;) {
        let step = step_from(unit);
        if step.units != 0u && step.start == unit {
            unit = step.next;
        } else {
            if ((leaves >> (unit / HEAP_LEAF_UNITS % 32u)) & 1u) != 0u {
                heap_clear_four_words(unit * HEAP_UNIT_WORDS);
                cleared++;
            }
            unit++;
        }
    }
    count_in_round(HEAP_CLEARED_UNITS, cleared);
}
