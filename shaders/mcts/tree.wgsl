// The tree and the engine's state. The host prepends the upper-case constants that are not defined
// here, the heap `nodes` and the event ring.
//
// Invariants between batches: a node's children and untried moves are together its legal moves;
// FLIGHT is zero; a node has at least as many visits as its children; the root has no untried move.
// Nothing is added below a node's children while it has untried moves. So its subtree and those
// moves always fit the pool together, and any node can become the root.
// No dispatch both follows child links and adds to them, so a new node is first read in a later one.

// The words of a node. BOARD takes four, and UNTRIED two.
const BOARD = 0u;
const UNTRIED = 4u;
const PARENT = 6u;
const FIRST_CHILD = 7u;
const SIBLING = 8u;
// A descent counts as soon as it arrives, and scores only when it returns: that is its virtual loss.
const VISITS = 9u;
// `half points << 3 | prior weight`, for the player who moved here. Selection needs both in one load.
const SCORE = 10u;
// `descents that have chosen their way on << 16 | descents that have arrived`, of those in flight.
const FLIGHT = 11u;
// `untried moves << 16 | the sum of the legal moves' prior weights`, which spares selection two loads.
const MOVES = 12u;
const SQUARE = 13u;
// How willingly the node is recycled, as of the last survey.
const GRADE = 14u;
// A child that a recent descent chose, or null. Any value that it has had since an `unlink` will do.
const LAST_CHOICE = 15u;

const WEIGHT_BITS = 3u;
const WEIGHT_MASK = 7u;
const ONE_UNTRIED = 1u << 16u;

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
    // The root's children: square, visits and half points.
    child_count: u32,
    children: array<array<u32, 3>, 64>,
}

// Where a descent ended, and the move to play out from there.
struct Job {
    node: u32,
    square: u32,
    outcome: u32,
    random: u32,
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

fn half_points(node: u32) -> u32 {
    return nodes_load(node, SCORE) >> WEIGHT_BITS;
}

// Puts a square back among the node's untried moves, or takes it out.
fn set_untried(node: u32, square: u32, untried: bool) {
    add_to(node, MOVES, select(~ONE_UNTRIED + 1u, ONE_UNTRIED, untried));
    atomicXor(&nodes_data[nodes_word(node) + UNTRIED + (square >> 5u)], 1u << (square & 31u));
}

// Makes the node for an untried move of `parent`, or a root. False if the heap is exhausted.
fn add_node(list: u32, parent: u32, square: u32, board: Board, visits: u32, points: u32) -> bool {
    let node = nodes_alloc(list, NODE_BYTES);
    if node == NODES_NULL {
        atomicStore(&state.mode, MODE_STARVED);
        return false;
    }
    let moves = game_moves(board);
    store_set(node, BOARD, board.mover);
    store_set(node, BOARD + 2u, board.waiter);
    store_set(node, UNTRIED, moves);
    nodes_store(node, PARENT, parent);
    nodes_store(node, FIRST_CHILD, NODES_NULL);
    nodes_store(node, LAST_CHOICE, NODES_NULL);
    nodes_store(node, VISITS, visits);
    nodes_store(node, SCORE, (points << WEIGHT_BITS) | game_weight(square_set(square)));
    nodes_store(node, FLIGHT, 0u);
    nodes_store(node, MOVES, count_squares(moves) * ONE_UNTRIED + game_weight(moves));
    nodes_store(node, SQUARE, square);
    if parent == NODES_NULL {
        state.root = node;
    } else {
        set_untried(parent, square, false);
        // The sibling may be another workgroup's new node, so its handle is only stored.
        nodes_store(node, SIBLING, atomicExchange(&nodes_data[nodes_word(parent) + FIRST_CHILD], node));
    }
    return true;
}

// Takes `child` off a list that no other invocation is changing. `previous` is null for the first.
fn unlink(parent: u32, previous: u32, child: u32) {
    nodes_store(parent, LAST_CHOICE, NODES_NULL);
    let first = previous == NODES_NULL;
    nodes_store(select(previous, parent, first), select(SIBLING, FIRST_CHILD, first), nodes_load(child, SIBLING));
}

// Copies the root's statistics to where the host reads them.
fn publish_root() {
    var count = 0u;
    for (var child = nodes_load(state.root, FIRST_CHILD); child != NODES_NULL; child = nodes_load(child, SIBLING)) {
        state.children[count] = array(nodes_load(child, SQUARE), nodes_load(child, VISITS), half_points(child));
        count++;
    }
    state.child_count = count;
    state.root_visits = nodes_load(state.root, VISITS);
}
