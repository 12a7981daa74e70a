// Changing the root, and walking a tree from the top down.
//
// A walk is a queue that grows as it is worked. A wave takes the nodes that earlier dispatches
// queued, and appends their children. Each node is queued once, so the queue never wraps.
// The host dispatches enough invocations that even the whole tree fits their loop budgets.

fn begin_walk(top: u32) {
    queue[0] = top;
    state.head = 0u;
    state.wave_end = 0u;
    atomicStore(&state.tail, u32(top != NODES_NULL));
}

fn enqueue(node: u32) {
    queue[atomicAdd(&state.tail, 1u)] = node;
}

@compute @workgroup_size(1)
fn next_wave() {
    state.head = state.wave_end;
    state.wave_end = atomicLoad(&state.tail);
}

// Makes the child for `orders.square` the root, if there is one, and queues the rest for `prune`.
@compute @workgroup_size(1)
fn reroot() {
    let old = state.root;
    begin_walk(old);
    if old == NODES_NULL {
        return;
    }
    let placed = square_set(orders.square);
    let board = board_of(old);
    // A pass is the only move when it is legal, whichever occupied square stands for it.
    let passing = !is_empty(placed & (board.mover | board.waiter));
    var previous = NODES_NULL;
    var child = nodes_load(old, FIRST_CHILD);
    while child != NODES_NULL && !passing && nodes_load(child, SQUARE) != orders.square {
        previous = child;
        child = nodes_load(child, SIBLING);
    }
    if child != NODES_NULL {
        unlink(old, previous, child);
        nodes_store(child, PARENT, NODES_NULL);
    }
    state.root = child;
}

// Frees a wave. Only the call that sets a node's deleted bit goes on to its children.
@compute @workgroup_size(LANES)
fn prune(
    @builtin(global_invocation_id) id: vec3<u32>,
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
) {
    let end = state.wave_end;
    for (var index = state.head + id.x; index < end; index += groups.x * LANES) {
        let node = queue[index];
        var child = nodes_load(node, FIRST_CHILD);
        if nodes_free(group.x, node) {
            for (; child != NODES_NULL; child = nodes_load(child, SIBLING)) {
                enqueue(child);
            }
        }
    }
}

// Gives the root a child for every move, after making it from `orders.board` if there is none.
@compute @workgroup_size(1)
fn open_root() {
    atomicStore(&state.mode, MODE_GROWING);
    loop {
        var square = NO_SQUARE;
        if state.root != NODES_NULL {
            let untried = load_set(state.root, UNTRIED);
            if is_empty(untried) {
                break;
            }
            square = nth_square(untried, 0u);
        }
        var board = orders.board;
        if square != NO_SQUARE {
            board = game_play(board_of(state.root), square_set(square));
        }
        if !add_node(0u, state.root, square, board, 0u, 0u) {
            break;
        }
        state.tally.opened++;
    }
    publish_root();
}
