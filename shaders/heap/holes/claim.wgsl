// Cutting a block from a hole.
//
//   heap_claim
//     heap_draw     one subtraction from a roomy span that is known already
//     heap_search   otherwise any hole that fits, and last the bump pointer's span
//       heap_walk   to a hole that is long enough, and afterwards up from it
//       heap_cut    a subtraction or a compare-and-swap on a span, or the latter on a map

// A span is roomy for a request if it could serve this many, so that a subtraction seldom overdraws.
const HEAP_ROOMY = 32u;
// Larger requests seldom subtract, so that those in flight together cannot wrap a span round.
const HEAP_LARGEST_DRAW = 2048u;
// After losing this many races, a search subtracts from any span, which serves a crowd at once.
const HEAP_CROWDED = 16u;
// A draw lowers no nodes, so each list may leave a path of them for one search to correct.
const HEAP_TREE_TURNS = 4096u + 16u * HEAP_LISTS;
// The rest go to the bump pointer, as a span stays overdrawn for as long as its drawer is stalled.
const HEAP_MOST_TURNS = HEAP_TREE_TURNS + 64u;

// Where a block was cut from.
struct heap_Cut {
    // HEAP_NONE if none was.
    unit: u32,
    // Where the span ends, or zero for a hole in a map.
    end: u32,
}

fn heap_claim(list: u32, units: u32) -> heap_Claim {
    let valid = units <= HEAP_MAX_UNITS;
    // Every lane loads these from the same addresses, which drivers make cheap.
    let main_hole = heap_books.header.main_hole;
    let no_hole_fits = atomicLoad(&heap_books.tree[HEAP_ROOT]) < units;
    let spans = vec2(atomicLoad(&heap_books.tree[heap_span_index(main_hole)]), atomicLoad(&heap_books.tree[0]));

    var cut = heap_Cut(HEAP_NONE, select(main_hole, HEAP_UNITS, no_hole_fits));
    var span = select(spans.x, spans.y, no_hole_fits);
    if !no_hole_fits & ((main_hole == 0u) | !heap_is_roomy(span, units)) {
        cut.end = atomicLoad(&heap_books.lists[list].hole);
        span = atomicLoad(&heap_books.tree[heap_span_index(cut.end)]);
    }
    if valid & (cut.end != 0u) & heap_is_roomy(span, units) {
        cut.unit = heap_draw(heap_span_index(cut.end), cut.end, units);
    }
    if valid && cut.unit == HEAP_NONE {
        // Starting from the hole that has run low corrects the nodes above it.
        cut = heap_search(list, units, cut.end);
    }

    let fresh = cut.unit >= heap_books.header.high_water;
    var block = HEAP_NULL;
    if cut.unit != HEAP_NONE {
        let generation = heap_generation();
        heap_mark_live(cut.unit, units, generation);
        let calls = &heap_books.pages[cut.unit / HEAP_PAGE_UNITS].calls[u32(cut.end == HEAP_UNITS)];
        atomicAdd(calls, select(1u, 1u << 16u, fresh));
        block = heap_handle_of(cut.unit, generation);
    } else {
        heap_count(list, select(HEAP_BAD_SIZES, HEAP_FAILURES, valid));
    }
    return heap_Claim(block, units, fresh);
}

// A span that is longer than the heap is overdrawn, and about to be put right.
fn heap_is_roomy(span: u32, units: u32) -> bool {
    return units <= HEAP_LARGEST_DRAW && span <= HEAP_UNITS && span >= HEAP_ROOMY * units;
}

// The first unit of a block from a span, or HEAP_NONE.
fn heap_draw(index: u32, end: u32, units: u32) -> u32 {
    let span = atomicSub(&heap_books.tree[index], units);
    if span < units {
        // This call overdrew it. Every later one has failed too, so the store undoes them all.
        atomicStore(&heap_books.tree[index], span);
    }
    return select(HEAP_NONE, end - span, span >= units && span <= HEAP_UNITS);
}

// Tries once to cut a block from a child of a twig, or of HEAP_TOP. `words` are all four.
fn heap_cut(node: u32, words: vec4<u32>, child: u32, units: u32, crowded: bool) -> heap_Cut {
    let index = heap_first_child(node) + child;
    let leaf = select(words.xy, words.zw, child >= 2u);
    let in_map = child % 2u != 0u;
    let end = heap_span_end(index & ~1u, leaf.y);
    let place = countTrailingZeros(heap_longest_in(leaf.y, units).y);

    var unit = HEAP_NONE;
    if in_map || leaf.x <= HEAP_UNITS {
        if !in_map && (heap_is_roomy(leaf.x, units) || crowded) {
            unit = heap_draw(index, end, units);
        } else {
            let before = select(leaf.x, leaf.y, in_map);
            let after = before - select(units, heap_bits(place, place + units - 1u), in_map);
            if atomicCompareExchangeWeak(&heap_books.tree[index], before, after).exchanged {
                unit = select(end - leaf.x, end - end % HEAP_LEAF_UNITS + place, in_map);
            }
        }
    }
    return heap_Cut(unit, select(end, 0u, in_map));
}

// The child with the least room that is enough. After a lost race, any that has enough, so that
// rivals part ways.
fn heap_choose(room: vec4<u32>, units: u32, dice: u32, lost: u32) -> u32 {
    let shuffled = (vec4(0u, 1u, 2u, 3u) + (dice >> 30u)) % 4u;
    let rank = select(min(room, vec4(HEAP_UNITS)), shuffled, lost != 0u);
    let keys = select(vec4(HEAP_NONE), rank * 4u + vec4(0u, 1u, 2u, 3u), room >= vec4(units));
    return min(min(keys.x, keys.y), min(keys.z, keys.w)) % 4u;
}

// A walk through the tree.
struct heap_Walk {
    node: u32,
    // The node's children, and how much room each has.
    words: vec4<u32>,
    room: vec4<u32>,
    dice: u32,
    // How many races the search has lost, and how many nodes it has looked at.
    lost: u32,
    turns: u32,
}

// Climbs, lowering each node to what its children hold, until a child has room. Then it descends to
// a twig. With no room under the root, or no turns left for the tree, it ends at HEAP_TOP. For `units`
// of HEAP_NONE it only climbs, and stops at the first node that is low enough already.
fn heap_walk(start: heap_Walk, units: u32) -> heap_Walk {
    var walk = start;
    loop {
        walk.turns++;
        walk.dice = walk.dice * 747796405u + 2891336453u;
        let given_up = walk.turns > HEAP_TREE_TURNS;
        walk.node = select(walk.node, HEAP_TOP, given_up);
        walk.words = heap_children(walk.node);
        walk.words.w = select(walk.words.w, 0u, given_up);
        let at_twig = walk.node >= HEAP_FIRST_TWIG;
        let at_top = walk.node == HEAP_TOP;
        let bumping = at_top & (walk.words.w < units);
        walk.room = select(walk.words, heap_twig_room(walk.words), at_twig);
        walk.room.x = select(walk.room.x, 0u, at_top & !bumping);
        let largest = heap_largest(walk.room);
        let fits = (largest >= units) & (units != HEAP_NONE);

        var arrived = bumping | (fits & at_twig);
        if !fits & !at_top {
            // Holes only shrink, so what the children once held is still a bound.
            let before = atomicMin(&heap_books.tree[walk.node], largest);
            arrived |= (before <= largest) & (units == HEAP_NONE);
        }
        if arrived {
            break;
        }
        let child = heap_first_child(walk.node) + heap_choose(walk.room, units, walk.dice, walk.lost);
        walk.node = select(heap_parent(walk.node), child, fits);
    }
    return walk;
}

// Starts at the span that ends at `end`, or for zero just above a twig of its own.
fn heap_search(list: u32, units: u32, end: u32) -> heap_Cut {
    let ticket = atomicAdd(&heap_books.lists[list].searches, 1u);
    let seed = (list + heap_generation() * HEAP_LISTS) * 2654435761u;
    // The golden ratio spaces the lists evenly over the heap, and each works its way up from there.
    let twigs = (max(heap_books.header.high_water, 1u) - 1u) / (2u * HEAP_LEAF_UNITS) + 1u;
    let share = fract(f32(seed >> 8u) / 16777216.0 + f32(ticket) / f32(twigs));
    let twig = HEAP_FIRST_TWIG + min(u32(share * f32(twigs)), twigs - 1u);
    let node = heap_parent(select(heap_span_index(end), twig, end == 0u));

    var walk = heap_Walk(node, vec4(0u), vec4(0u), seed + ticket * 2246822519u, 0u, 0u);
    var cut = heap_Cut(HEAP_NONE, 0u);
    loop {
        // After the cut, one more walk lowers the nodes above it.
        walk = heap_walk(walk, select(HEAP_NONE, units, cut.unit == HEAP_NONE));
        let largest = heap_largest(walk.room);
        if (cut.unit != HEAP_NONE) | (largest < units) | (walk.turns >= HEAP_MOST_TURNS) {
            break;
        }
        let child = heap_choose(walk.room, units, walk.dice, walk.lost);
        // A large request subtracts with odds that make it weigh like HEAP_LARGEST_DRAW. If it never
        // did, a stream of small ones could starve it.
        let lucky = ((walk.dice >> 12u) % 1024u) * units < 1024u * HEAP_LARGEST_DRAW;
        cut = heap_cut(walk.node, walk.words, child, units, lucky & (walk.lost >= HEAP_CROWDED));
        walk.lost += 1u;
        // An overdrawn span is no use just now, so any other hole is better.
        walk.node = select(walk.node, HEAP_TOP, (cut.unit == HEAP_NONE) & (largest > HEAP_UNITS));
    }

    let keep = (cut.unit != HEAP_NONE) & (cut.end != HEAP_UNITS) & heap_is_roomy(cut.end - cut.unit, units);
    if keep | ((end != 0u) & (end != HEAP_UNITS)) {
        atomicStore(&heap_books.lists[list].hole, select(0u, cut.end, keep));
    }
    return cut;
}
