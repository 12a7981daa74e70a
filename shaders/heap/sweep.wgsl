// Coalescing. A sweep forgets every list and rebuilds them from the live blocks' states alone:
// runs of empty pages go back to the bump pointer, and other holes are cut to the sizes in demand.
// An invocation takes one page. No block is longer than a page.

// Reads nothing that `survey` writes, so all its invocations agree.
fn sweep_is_due() -> bool {
    let header = &heap_books.header;
    let room = heap_ring(HEAP_BUMP).stock - bump_used();
    let free = HEAP_UNITS - atomicLoad(&(*header).live) - room;
    let piled_up = free > room && free >= (*header).free_floor + HEAP_UNITS / 4u;
    let leaking = atomicLoad(&(*header).unlisted) > high_water_now() / 8u;
    let short = this_round(HEAP_FAILURES) != 0u || piled_up || leaking;
    return free != 0u && ((*header).sweep_forced != 0u || short);
}

fn recent_demand(size_class: u32) -> u32 {
    let record = &heap_books.classes[size_class];
    return select((*record).recent, atomicLoad(&(*record).demand), had_requests());
}

// An empty shared list: the class's own slots, and a part of the spare ones in line with its
// demand. Whole numbers make sure that one list ends just where the next begins.
fn fresh_shared_ring(size_class: u32) -> heap_Ring {
    // The own slots and the demand of the classes before this one, up to it, and in all.
    var own = vec3(0u);
    var demand = vec3(0u);
    for (var other = 0u; other < HEAP_CLASSES; other++) {
        let counted = vec3(u32(other < size_class), u32(other <= size_class), 1u);
        own += counted * min(HEAP_UNITS / heap_books.classes[other].units, HEAP_OWN_SLOTS);
        demand += counted * min(recent_demand(other), 0xffffu);
    }
    let edges = own + demand * HEAP_SPARE_PARTS / max(demand.z, 1u) * HEAP_PART_SLOTS;
    return heap_Ring(HEAP_FIRST_SHARED_SLOT + edges.x, edges.y - edges.x, 0u, 0u);
}

// Empties the class's shared list, and gives it a share of the holes in line with its demand.
fn restart_class(size_class: u32) {
    var demanded = 0.0;
    for (var other = 0u; other < HEAP_CLASSES; other++) {
        demanded += f32(recent_demand(other)) * f32(heap_books.classes[other].units);
    }
    let free = f32(HEAP_UNITS - atomicLoad(&heap_books.header.live));
    let share = ceil(f32(recent_demand(size_class)) * max(free / max(demanded, 1.0), 1.0));
    let list = &heap_books.lists[shared_index(size_class)];
    let ring = fresh_shared_ring(size_class);
    atomicStore(&heap_books.classes[size_class].quota, i32(min(share, f32(ring.capacity))));
    set_ring(shared_index(size_class), ring);
    atomicStore(&(*list).taken, 0u);
    atomicStore(&(*list).given, 0u);
}

fn live_units_at(unit: u32) -> u32 {
    return heap_live_units(atomicLoad(&heap_books.states[unit]));
}

// Decides whether to sweep, and finds where each page's live blocks start and end.
@compute @workgroup_size(HEAP_LANES)
fn survey(@builtin(global_invocation_id) id: vec3<u32>) {
    let due = sweep_is_due();
    if id.x == 0u {
        heap_books.header.sweeping = u32(due);
        atomicAnd(&heap_books.header.loose, select(HEAP_NONE, 0u, due));
    }
    if due && id.x < HEAP_CLASSES {
        restart_class(id.x);
    }
    if due && id.x < HEAP_PAGES {
        var page = heap_Page(HEAP_NONE, 0u);
        let end = min((id.x + 1u) * HEAP_PAGE_UNITS, high_water_now());
        for (var unit = id.x * HEAP_PAGE_UNITS; unit < end;) {
            let units = live_units_at(unit);
            if units != 0u {
                page = heap_Page(min(page.first_live, unit), unit + units);
            }
            unit += max(units, 1u);
        }
        heap_books.pages[id.x] = page;
    }
}

// Pages past the end count as empty.
fn is_empty(page: u32) -> bool {
    let within = min(page, HEAP_PAGES - 1u);
    let overhung = heap_books.pages[max(within, 1u) - 1u].last_end > within * HEAP_PAGE_UNITS;
    return page >= HEAP_PAGES || (heap_books.pages[within].first_live == HEAP_NONE && !overhung);
}

// A lone empty page is cut up instead: the largest blocks would seldom land wholly inside it.
fn joins_bump(page: u32) -> bool {
    return is_empty(page) && (is_empty(page + 1u) || (page != 0u && is_empty(page - 1u)));
}

// Where the stretch that this page's invocation cuts begins, if it has one. It ends where the
// next begins, at most four pages on, so that no hole is split at a page's edge.
fn stretch_start(page: u32) -> u32 {
    if page == 0u || joins_bump(page) || joins_bump(page - 1u) {
        return min(page * HEAP_PAGE_UNITS, HEAP_UNITS);
    }
    return heap_books.pages[page].first_live;
}

fn largest_class_within(units: u32) -> i32 {
    let size = heap_class_for(min(units, HEAP_MAX_UNITS));
    return i32(size.x) - i32(size.y > units);
}

// Cuts the holes between live blocks into blocks on the shared lists.
@compute @workgroup_size(HEAP_LANES)
fn carve(@builtin(global_invocation_id) id: vec3<u32>) {
    if heap_books.header.sweeping == 0u || id.x >= HEAP_PAGES || joins_bump(id.x) {
        return;
    }
    var scan = stretch_start(id.x);
    var end = HEAP_NONE;
    for (var page = id.x + 1u; end == HEAP_NONE; page++) {
        end = stretch_start(page);
    }
    // One flat loop of at most three turns a unit. Nested loops would multiply across lanes, and
    // some drivers end an invocation's loops after 65,535 turns.
    var gap_start = scan;
    var hole = 0u;
    var hole_end = 0u;
    var candidate = 0;
    while hole < hole_end || scan < end {
        if hole < hole_end {
            let largest = largest_class_within(hole_end - hole);
            candidate = min(candidate, largest);
            // What no class in demand can use is cut as large as possible.
            let size_class = u32(select(candidate, largest, candidate < 0));
            if candidate < 0 || atomicSub(&heap_books.classes[size_class].quota, 1) > 0 {
                heap_push(shared_index(size_class), hole << 1u);
                hole += heap_books.classes[size_class].units;
            } else {
                candidate--;
            }
        } else {
            let units = live_units_at(scan);
            let next = scan + max(units, 1u);
            if units != 0u || next == end {
                hole = gap_start;
                hole_end = select(next, scan, units != 0u);
                gap_start = next;
                candidate = i32(HEAP_CLASSES);
            }
            scan = next;
        }
    }
}

// Lists the pages that a sweep gave to the bump pointer, lowest first.
fn rebuild_bump() {
    var ring = heap_ring(HEAP_BUMP);
    var room = 0u;
    var carved_end = 0u;
    for (var page = 0u; page < HEAP_PAGES; page++) {
        let start = page * HEAP_PAGE_UNITS;
        let end = min(start + HEAP_PAGE_UNITS, HEAP_UNITS);
        if joins_bump(page) {
            heap_books.slots[ring.first + room / HEAP_PAGE_UNITS] = (start << 1u) | u32(is_empty(page + 1u));
            room += end - start;
        } else {
            carved_end = end;
        }
    }
    ring.stock = room;
    set_ring(HEAP_BUMP, ring);
    heap_books.header.bump_room = room;
    heap_books.header.high_water = max(heap_books.header.high_water, carved_end);
}
