// The tree and the engine's state. The host prepends the upper-case constants that are not defined
// here, the heap `nodes` and the event ring.
//
// Invariants between batches: a node's children and untried moves are together its legal moves;
// FLIGHT is zero; a node has at least as many visits as its children; the root has no untried move.
// Between rounds, no proven node but the root has children.
// No dispatch both follows child links and adds to them, so a new node is first read in a later one.

// The words of a node. BOARD takes four, and UNTRIED two.
const BOARD = 0u;
const UNTRIED = 4u;
const PARENT = 6u;
const FIRST_CHILD = 7u;
const SIBLING = 8u;
// A descent counts as soon as it arrives, and scores only when it returns: that is its virtual loss.
const VISITS = 9u;
// The playouts' points for the player who moved here: POINTS for a win.
const SCORE = 10u;
// `descents that have chosen their way on << 16 | descents that have arrived`, of those in flight.
const FLIGHT = 11u;
// See `proof.wgsl`.
const LEDGER = 12u;
const SQUARE = 13u;
// The appraisal's four hints, in two words.
const HINTS = 14u;

// A move without a hint is taken to be this much worse than the last that has one.
const UNLISTED_GAP = 8u;

// A move, and its gap: how many quarters of a disc worse it looks than the best one, up to 255.
struct Candidate {
    square: u32,
    gap: u32,
}

// What the host asks of one submission.
struct Orders {
    board: Board,
    // The move to advance by.
    square: u32,
    seed: u32,
    // The playouts that the search has left.
    budget: u32,
}

// Cleared before each submission.
struct Tally {
    launched: atomic<u32>,
    outcomes: array<atomic<u32>, OUTCOMES>,
    recycled: array<atomic<u32>, VALUE_BINS>,
    // Nodes that `open_root` made.
    opened: u32,
    // Nodes below the root that their children have proven. They are listed in the queue.
    solved: atomic<u32>,
}

struct State {
    tally: Tally,
    mode: atomic<u32>,
    root: u32,
    root_visits: u32,
    // A walk has queued `tail` nodes, and its current wave is from `head` to `wave_end`.
    head: u32,
    wave_end: u32,
    tail: atomic<u32>,
    // What the last survey found.
    in_flight: atomic<u32>,
    faults: atomic<u32>,
    leaves: array<atomic<u32>, GRADES>,
    // How many more leaves of each grade to recycle.
    rations: array<atomic<i32>, GRADES>,
    // The root's children: square, visits, points, and the proof for the mover at the root.
    child_count: u32,
    children: array<array<u32, 4>, 64>,
}

// Where a descent ended, and the move to try from there.
struct Job {
    node: u32,
    chosen: Candidate,
    outcome: u32,
}

@group(0) @binding(3) var<storage, read_write> state: State;
@group(0) @binding(4) var<storage, read_write> jobs: array<Job>;
@group(0) @binding(5) var<storage, read_write> queue: array<u32>;
@group(0) @binding(6) var<uniform> orders: Orders;

fn add_to(node: u32, word: u32, amount: u32) -> u32 {
    return atomicAdd(&nodes_data[nodes_word(node) + word], amount);
}

fn load_set(node: u32, word: u32) -> vec2<u32> {
    return vec2(nodes_load(node, word), nodes_load(node, word + 1u));
}

fn store_set(node: u32, word: u32, squares: vec2<u32>) {
    nodes_store(node, word, squares.x);
    nodes_store(node, word + 1u, squares.y);
}

fn board_of(node: u32) -> Board {
    return Board(load_set(node, BOARD), load_set(node, BOARD + 2u));
}

fn wins_of(node: u32) -> f32 {
    return f32(nodes_load(node, SCORE)) / f32(POINTS);
}

fn hints_of(node: u32) -> vec4<u32> {
    let words = load_set(node, HINTS);
    return vec4(words & vec2(0xffffu), words >> vec2(16u));
}

// The best of a set of moves that is not empty.
fn best_untried(hints: vec4<u32>, untried: vec2<u32>) -> Candidate {
    let words = select(untried.xxxx, untried.yyyy, (hints & vec4(32u)) != vec4(0u));
    let listed = ((words >> (hints & vec4(31u))) & vec4(1u)) != vec4(0u);
    let unlisted = (((hints.w >> SQUARE_BITS) + UNLISTED_GAP) << SQUARE_BITS) | first_square(untried);
    let open = select(vec4(unlisted), hints, listed);
    let best = min(min(open.x, open.y), min(open.z, open.w));
    return Candidate(best & SQUARE_MASK, min((best >> SQUARE_BITS) - (hints.x >> SQUARE_BITS), 255u));
}

// Takes a move out of the node's untried ones. True for the one call that did.
fn claim(node: u32, square: u32) -> bool {
    let bit = 1u << (square & 31u);
    return (atomicAnd(&nodes_data[nodes_word(node) + UNTRIED + (square >> 5u)], ~bit) & bit) != 0u;
}

fn restore_untried(node: u32, square: u32) {
    atomicOr(&nodes_data[nodes_word(node) + UNTRIED + (square >> 5u)], 1u << (square & 31u));
}

// Makes the node for a claimed move of `parent`, or a root. False if the heap is exhausted.
fn add_node(
    list: u32, parent: u32, chosen: Candidate, board: Board, appraisal: Appraisal, visits: u32, points: u32,
) -> bool {
    let node = nodes_alloc(list, NODE_BYTES);
    if node == NODES_NULL {
        atomicStore(&state.mode, MODE_STARVED);
        return false;
    }
    let moves = game_moves(board);
    let ledger = select(ledger_entry(appraisal.proof), count_squares(moves), appraisal.proof == UNPROVEN);
    store_set(node, BOARD, board.mover);
    store_set(node, BOARD + 2u, board.waiter);
    store_set(node, UNTRIED, moves);
    nodes_store(node, PARENT, parent);
    nodes_store(node, FIRST_CHILD, NODES_NULL);
    nodes_store(node, VISITS, visits);
    nodes_store(node, SCORE, points);
    nodes_store(node, FLIGHT, 0u);
    nodes_store(node, LEDGER, (chosen.gap << GAP_SHIFT) | ledger);
    nodes_store(node, SQUARE, chosen.square);
    store_set(node, HINTS, appraisal.hints.xy | (appraisal.hints.zw << vec2(16u)));
    if parent == NODES_NULL {
        state.root = node;
    } else {
        // The sibling may be another workgroup's new node, so its handle is only stored.
        nodes_store(node, SIBLING, atomicExchange(&nodes_data[nodes_word(parent) + FIRST_CHILD], node));
    }
    return true;
}

// Takes `child` off a list that no other invocation is changing. `previous` is null for the first.
fn unlink(parent: u32, previous: u32, child: u32) {
    let first = previous == NODES_NULL;
    nodes_store(select(previous, parent, first), select(SIBLING, FIRST_CHILD, first), nodes_load(child, SIBLING));
}

// Copies the root's statistics to where the host reads them.
fn publish_root() {
    var count = 0u;
    for (var child = nodes_load(state.root, FIRST_CHILD); child != NODES_NULL; child = nodes_load(child, SIBLING)) {
        let proof = for_other_side(proof_of(nodes_load(child, LEDGER)));
        state.children[count] = array(nodes_load(child, SQUARE), nodes_load(child, VISITS), nodes_load(child, SCORE), proof);
        count++;
    }
    state.child_count = count;
    state.root_visits = nodes_load(state.root, VISITS);
}
