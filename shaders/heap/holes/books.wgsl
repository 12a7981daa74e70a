// The books of a heap of any sizes.
//
// A block's state is the truth. From the states, a collect finds the holes, which are the longest
// runs of free units, and files each under the live block that follows it. Within a round a hole
// only shrinks, from its low end.
//
// A leaf is 32 units, and has two words of the tree:
// - its span: the length of the hole before the first block that starts in the leaf, however far
//   back that reaches;
// - its map: a run of ones up to that first block, which tells where the span ends, and then a bit
//   for each unit of the holes between the leaf's blocks.
// Invariant: each node above the leaves is at least the length of the longest hole below it.

struct heap_List {
    // The end of the roomy hole that this list draws on, or zero.
    hole: atomic<u32>,
    @size(60) searches: atomic<u32>,
}

// A page is 32 leaves. A block belongs to the page that it starts in.
struct heap_Page {
    // This round's calls, in halves: allocations from holes and frees; reused and fresh bumps.
    calls: array<atomic<u32>, 2>,
    // A bit for each leaf: this round freed dirty units in it; this round freed zeros in it;
    // the units that were free at the last collect may not be zero.
    soiling: atomic<u32>,
    wiped: atomic<u32>,
    soiled: atomic<u32>,
    // As of the last collect: `holes between the blocks << 16 | blocks`, the blocks' units, and
    // where the first starts and the last ends.
    census: u32,
    live: u32,
    first_start: u32,
    last_end: u32,
}

struct heap_Books {
    header: heap_Header,
    @align(64) lists: array<heap_List, HEAP_LISTS>,
    tree: array<atomic<u32>, HEAP_TREE_WORDS>,
    // A bit for each page that has a block.
    inhabited: array<atomic<u32>, (HEAP_PAGES + 31u) / 32u>,
    pages: array<heap_Page, HEAP_PAGES>,
    // Half a word for each unit.
    states: array<atomic<u32>>,
}

const HEAP_LEAF_UNITS = 32u;
const HEAP_PAGE_UNITS = 1024u;

// The tree is an array in which every node has four children. The pages are one level, and two
// levels below them a twig has the words of two leaves. The children of HEAP_TOP are the hole at
// the end of the heap, which is the bump pointer's, two zeros and the root.
const HEAP_TOP = 2u;
const HEAP_ROOT = 3u;
const HEAP_FIRST_TWIG = HEAP_FIRST_PAGE * 16u - 40u;
const HEAP_FIRST_LEAF = HEAP_FIRST_TWIG * 4u - 8u;

fn heap_first_child(node: u32) -> u32 {
    return node * 4u - 8u;
}

fn heap_parent(node: u32) -> u32 {
    return node / 4u + 2u;
}

fn heap_children(node: u32) -> vec4<u32> {
    let first = heap_first_child(node);
    return vec4(
        atomicLoad(&heap_books.tree[first]),
        atomicLoad(&heap_books.tree[first + 1u]),
        atomicLoad(&heap_books.tree[first + 2u]),
        atomicLoad(&heap_books.tree[first + 3u]),
    );
}

// The index in the tree of the span that ends at this unit.
fn heap_span_index(end: u32) -> u32 {
    return select(HEAP_FIRST_LEAF + end / HEAP_LEAF_UNITS * 2u, 0u, end == HEAP_UNITS);
}

// Where the span at this index ends, given its leaf's map.
fn heap_span_end(index: u32, map: u32) -> u32 {
    let end = (index - HEAP_FIRST_LEAF) / 2u * HEAP_LEAF_UNITS + countTrailingZeros(~map);
    return select(end, HEAP_UNITS, index == 0u);
}

// Ones from bit `first` to bit `last`, both included.
fn heap_bits(first: u32, last: u32) -> u32 {
    return (2u << last) - (1u << first);
}

// The leaves of a page that overlap the units from `start` to `end`, some of which lie in it.
fn heap_leaves(page: u32, start: u32, end: u32) -> u32 {
    let base = page * HEAP_PAGE_UNITS;
    let units = vec2(max(start, base), min(end, base + HEAP_PAGE_UNITS) - 1u) - base;
    return heap_bits(units.x / HEAP_LEAF_UNITS, units.y / HEAP_LEAF_UNITS);
}

// The longest hole in a map, up to `most` units: its length, and a bit wherever one so long starts.
fn heap_longest_in(map: u32, most: u32) -> vec2<u32> {
    let ones = map & (map + 1u);
    let twos = ones & (ones >> 1u);
    let fours = twos & (twos >> 2u);
    let eights = fours & (fours >> 4u);
    var run = vec2(0u, HEAP_NONE);
    run = heap_lengthen(run, eights & (eights >> 8u), 16u, most);
    run = heap_lengthen(run, eights, 8u, most);
    run = heap_lengthen(run, fours, 4u, most);
    run = heap_lengthen(run, twos, 2u, most);
    return heap_lengthen(run, ones, 1u, most);
}

fn heap_lengthen(run: vec2<u32>, pieces: u32, piece_units: u32, most: u32) -> vec2<u32> {
    let longer = vec2(run.x + piece_units, run.y & (pieces >> run.x));
    return select(run, longer, longer.y != 0u && longer.x <= most);
}

// The longest hole under each child of a twig.
fn heap_twig_room(words: vec4<u32>) -> vec4<u32> {
    let between = vec2(heap_longest_in(words.y, 32u).x, heap_longest_in(words.w, 32u).x);
    return vec4(words.x, between.x, words.z, between.y);
}

fn heap_largest(room: vec4<u32>) -> u32 {
    return max(max(room.x, room.y), max(room.z, room.w));
}

fn heap_count(list: u32, outcome: u32) {
    atomicAdd(&heap_books.header.round[outcome], 1u);
}
