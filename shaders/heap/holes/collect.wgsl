// The collect of a heap of any sizes: `survey`, `link` and `publish`, a dispatch each. In the first
// two, an invocation owns one page. Only a page in which a block was allocated or freed is walked.

// One step of a walk through the states.
struct Step {
    // The live block that was found; `units` is zero if none was.
    start: u32,
    units: u32,
    bits: u32,
    // Where to look next. A block that starts one unit earlier is found from there too.
    next: u32,
}

// Looks for a block's state in the half words of this unit and of the next.
fn step_from(unit: u32) -> Step {
    var halves = atomicLoad(&heap_books.states[(unit + 1u) / 2u]);
    var state = heap_State(halves, (unit + 1u) / 2u, 0u);
    var start = state.index * 2u - u32(heap_starts_early(halves));
    if (halves & HEAP_LIVE) == 0u || start > unit {
        // A short state in an upper half word comes first, or is all that there is.
        let short = select(halves, atomicLoad(&heap_books.states[unit / 2u]), unit % 2u != 0u) >> 16u;
        if (short & HEAP_LIVE) != 0u {
            state.bits = short;
            start = unit | 1u;
        }
    }
    var step = Step(start, 0u, state.bits, (unit | 1u) + 1u);
    if (state.bits & HEAP_LIVE) != 0u {
        step.units = heap_units_of(state);
        step.next = start + step.units;
    }
    return step;
}

// What a walk finds in a page.
struct Census {
    holes: u32,
    live: u32,
    first_start: u32,
    last_end: u32,
}

// A twig and the two nodes above it, the last of which is a page's.
fn path_above(index: u32) -> vec3<u32> {
    let twig = heap_parent(index);
    return vec3(twig, heap_parent(twig), heap_parent(heap_parent(twig)));
}

fn forget_holes(page: u32) {
    let node = HEAP_FIRST_PAGE + page;
    let first_twig = heap_first_child(heap_first_child(node));
    atomicStore(&heap_books.tree[node], 0u);
    for (var twig = first_twig; twig < first_twig + 16u; twig++) {
        let first = heap_first_child(twig);
        atomicStore(&heap_books.tree[heap_parent(twig)], 0u);
        atomicStore(&heap_books.tree[twig], 0u);
        atomicStore(&heap_books.tree[first], 0u);
        atomicStore(&heap_books.tree[first + 1u], 0u);
        atomicStore(&heap_books.tree[first + 2u], 0u);
        atomicStore(&heap_books.tree[first + 3u], 0u);
    }
}

// Where the last block of an inhabited page ends.
fn find_last_end(page: u32) -> u32 {
    let end = (page + 1u) * HEAP_PAGE_UNITS;
    var step = Step(0u, 0u, 0u, 0u);
    for (var unit = min(end, HEAP_UNITS) - 1u; step.units == 0u || step.start >= end; unit--) {
        step = step_from(unit);
    }
    return step.next;
}

// Walks a page's first `blocks` live blocks, and files the holes between them.
fn file_holes(page: u32, blocks: u32) -> Census {
    let base = page * HEAP_PAGE_UNITS;
    var found = 0u;
    var census = Census(0u, 0u, 0u, 0u);
    var index = 0u;
    var map = 0u;
    var path = vec3(0u);
    var longest = vec3(0u);
    for (var unit = base; found < blocks && unit <= base + HEAP_PAGE_UNITS;) {
        let step = step_from(unit);
        unit = step.next;
        // The first word's block may be the last of the page before.
        if step.units == 0u || step.start < base {
            continue;
        }
        let gap = select(step.start - census.last_end, 0u, found == 0u);
        let place = step.start % HEAP_LEAF_UNITS;
        let opens_leaf = heap_span_index(step.start) != index;
        index = heap_span_index(step.start);
        let below = (1u << place) - 1u;
        map = select(map | (below & (HEAP_NONE << (place - gap))), below, opens_leaf);
        if opens_leaf || gap != 0u {
            atomicStore(&heap_books.tree[index + 1u], map);
        }
        if gap != 0u {
            longest = max(select(vec3(0u), longest, path_above(index) == path), vec3(gap));
            path = path_above(index);
            atomicStore(&heap_books.tree[path.x], longest.x);
            atomicStore(&heap_books.tree[path.y], longest.y);
            if opens_leaf {
                atomicStore(&heap_books.tree[index], gap);
            }
        }
        census.first_start = select(census.first_start, step.start, found == 0u);
        census.last_end = step.next;
        census.holes += u32(gap != 0u);
        census.live += step.units;
        found++;
    }
    return census;
}

fn survey_page(page: u32) {
    let record = &heap_books.pages[page];
    let calls = vec2(atomicLoad(&(*record).calls[0]), atomicLoad(&(*record).calls[1]));
    if any(calls != vec2(0u)) {
        atomicStore(&(*record).calls[0], 0u);
        atomicStore(&(*record).calls[1], 0u);
        let low = calls & vec2(0xffffu);
        let high = calls >> vec2(16u);
        let allocated = low.x + low.y + high.y;
        count_in_round(HEAP_ALLOCATIONS, allocated);
        count_in_round(HEAP_FREES, high.x);
        count_in_round(HEAP_REUSED_BUMPS, low.y);
        count_in_round(HEAP_FRESH_BUMPS, high.y);

        let before = (*record).census & 0xffffu;
        let blocks = before + allocated - high.x;
        if (blocks == 0u) != (before == 0u) {
            atomicXor(&heap_books.inhabited[page / 32u], 1u << (page % 32u));
        }
        if before != 0u {
            forget_holes(page);
        }
        // What was cut from one hole, with nothing freed, lies side by side and needs no walk.
        let solid = before == 0u && high.x == 0u;
        var census = file_holes(page, select(blocks, 1u, solid));
        if solid {
            census.last_end = find_last_end(page);
            census.live = census.last_end - census.first_start;
        }
        atomicAdd(&heap_books.header.live, census.live - (*record).live);
        (*record).census = (census.holes << 16u) | blocks;
        (*record).live = census.live;
        (*record).first_start = census.first_start;
        (*record).last_end = census.last_end;
    }
}

// Deals the pages out to the workgroups eight at a time, as the busy ones lie close together.
fn dealt(group: u32, groups: u32, lane: u32) -> u32 {
    return (lane / 8u * groups + group) * 8u + lane % 8u;
}

// Finds the holes within each page that has changed, and resets what `link` builds anew.
@compute @workgroup_size(HEAP_LANES)
fn survey(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) lane: u32,
) {
    let id = dealt(group.x, groups.x, lane);
    let header = &heap_books.header;
    if id == 0u {
        (*header).high_water = max((*header).high_water, HEAP_UNITS - atomicLoad(&heap_books.tree[0]));
        atomicStore(&(*header).free_blocks, 0u);
        atomicStore(&(*header).clear_budget, i32(HEAP_CLEAR_BUDGET));
    }
    if id < HEAP_LISTS {
        atomicStore(&heap_books.lists[id].hole, 0u);
        count_in_round(HEAP_SHARED_POPS, atomicExchange(&heap_books.lists[id].searches, 0u));
    }
    if HEAP_ROOT + id < HEAP_FIRST_PAGE {
        atomicStore(&heap_books.tree[HEAP_ROOT + id], 0u);
    }
    if id < HEAP_PAGES {
        survey_page(id);
    }
}

// Where the last block of the pages before this one ends. Zero if there is none, and perhaps if it
// starts more than `reach` pages back.
fn end_before(page: u32, reach: u32) -> u32 {
    let lowest = (page - min(reach, page)) / 32u;
    var index = (page + 31u) / 32u;
    var wanted = HEAP_NONE >> ((0u - page) % 32u);
    var pages = 0u;
    while pages == 0u && index != lowest {
        index--;
        pages = atomicLoad(&heap_books.inhabited[index]) & wanted;
        wanted = HEAP_NONE;
    }
    var end = 0u;
    if pages != 0u {
        end = heap_books.pages[index * 32u + firstLeadingBit(pages)].last_end;
    }
    return end;
}

// Files the hole before a page's first block, and brings the nodes above it up to date.
fn link_page(page: u32, start: u32) {
    let first_start = heap_books.pages[page].first_start;
    let holes = (heap_books.pages[page].census >> 16u) + u32(first_start != start);
    atomicStore(&heap_books.tree[heap_span_index(first_start)], first_start - start);
    let path = path_above(heap_span_index(first_start));
    atomicStore(&heap_books.tree[path.x], heap_largest(heap_twig_room(heap_children(path.x))));
    atomicStore(&heap_books.tree[path.y], heap_largest(heap_children(path.y)));
    let longest = heap_largest(heap_children(path.z));
    atomicStore(&heap_books.tree[path.z], longest);
    if holes != 0u {
        atomicAdd(&heap_books.header.free_blocks, holes);
        var node = heap_parent(path.z);
        // Whoever raised a node as high goes on to raise those above it.
        while node != HEAP_TOP && atomicMax(&heap_books.tree[node], longest) < longest {
            node = heap_parent(node);
        }
    }
}

// Joins the holes that cross pages, and clears free units.
@compute @workgroup_size(HEAP_LANES)
fn link(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) lane: u32,
) {
    let page = dealt(group.x, groups.x, lane);
    if page * HEAP_PAGE_UNITS >= heap_books.header.high_water {
        return;
    }
    let inhabited = heap_books.pages[page].census != 0u;
    let leaves = leaves_to_scrub(page);
    if inhabited || leaves != 0u {
        // An empty page only needs to know of a block that reaches into it.
        let start = end_before(page, select(HEAP_MAX_UNITS / HEAP_PAGE_UNITS + 1u, page, inhabited));
        if inhabited {
            link_page(page, start);
        }
        scrub(page, start, leaves);
    }
}

// The end of the longest hole, if it is a span with most of the `free` units; otherwise zero.
// Every list can then start on it without a search, and little else is passed over.
fn find_main_hole(free: u32) -> u32 {
    var node = HEAP_ROOT;
    var words = heap_children(node);
    while node < HEAP_FIRST_TWIG {
        node = heap_first_child(node) + heap_choose(words, heap_largest(words), 0u, 0u);
        words = heap_children(node);
    }
    let second = words.z > words.x;
    let leaf = select(words.xy, words.zw, second);
    let end = heap_span_end(heap_first_child(node) + 2u * u32(second), leaf.y);
    return select(0u, end, leaf.x > free - free / 4u);
}

// Gives the bump pointer everything after the last block, and closes the round.
@compute @workgroup_size(1)
fn publish() {
    let header = &heap_books.header;
    let end = end_before(HEAP_PAGES, HEAP_PAGES);
    atomicStore(&heap_books.tree[0], HEAP_UNITS - end);
    (*header).bump_room = HEAP_UNITS - end;
    (*header).main_hole = find_main_hole(end - atomicLoad(&(*header).live));
    count_in_round(HEAP_SWEEPS, u32(this_round(HEAP_FREES) != 0u));
    close_round();
}

// Frees a page's blocks that have expired.
@compute @workgroup_size(HEAP_LANES)
fn expire(@builtin(global_invocation_id) id: vec3<u32>) {
    if id.x >= HEAP_PAGES {
        return;
    }
    // Blocks outside these bounds were allocated in this round, and are too young.
    let end = min(heap_books.pages[id.x].last_end, (id.x + 1u) * HEAP_PAGE_UNITS);
    for (var unit = heap_books.pages[id.x].first_start; unit <= end;) {
        let step = step_from(unit);
        let generation = heap_generation_of(step.bits);
        if step.units != 0u && step.start < end && has_expired(generation, heap_kept_generation(step.bits)) {
            heap_free(id.x, heap_handle_of(step.start, generation));
        }
        unit = step.next;
    }
}
