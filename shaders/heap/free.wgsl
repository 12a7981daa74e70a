// Freeing. A freed block keeps its contents until the next collect, and is reused only after it.

// True for the one call that frees the block. A null, stale or freed handle changes nothing.
fn heap_free(list: u32, block: u32) -> bool {
    return heap_release(list % HEAP_LISTS, block, 0u);
}

// The same, for a block that the caller knows to be all zeros: it will need no clearing.
fn heap_free_zeroed(list: u32, block: u32) -> bool {
    return heap_release(list % HEAP_LISTS, block, HEAP_KNOWN_ZERO);
}

fn heap_release(list: u32, block: u32, known_zero: u32) -> bool {
    _ = arrayLength(&heap_data);
    let unit = heap_unit_of(block);
    var state = heap_state_of(block);
    if heap_state_is_live(state) {
        // Until the next collect the word can only gain this bit, so one caller sees it clear.
        state = atomicOr(&heap_books.states[unit], HEAP_DELETED);
    }
    let freed = heap_state_is_live(state);
    if freed {
        let size_class = heap_state_class(state);
        var onto = list;
        loop {
            // If the shared list is full too, the block is loose: a sweep finds it by its state.
            let pushed = heap_push(heap_list_index(onto, size_class), (unit << 1u) | known_zero);
            if pushed || onto == HEAP_LISTS {
                break;
            }
            onto = HEAP_LISTS;
        }
    } else if block != HEAP_NULL {
        let outcome = select(HEAP_DOUBLE_FREES, HEAP_STALE_FREES, state == 0u);
        atomicAdd(&heap_books.lists[heap_list_index(list, 0u)].outcomes[outcome], 1u);
    }
    return freed;
}
