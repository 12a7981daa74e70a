// Changing the root, freeing subtrees, and walking a tree from the top down.
//
// A walk is a queue that grows as it is worked. A wave takes the nodes that earlier dispatches
// queued, and appends their children. A node is queued at most once for `cut` and once for the rest
// of a walk, so a queue of twice the capacity never wraps.
// The host dispatches enough invocations that even the whole tree fits their loop budgets.

// Begins with the nodes that are at the front of the queue.
fn begin_walk(queued: u32) {
    state.head = 0u;
    state.wave_end = 0u;
    atomicStore(&state.tail, queued);
}

fn walk_from_root() {
    queue[0] = state.root;
    begin_walk(u32(state.root != NODES_NULL));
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
    walk_from_root();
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

// A first wave whose nodes stay, as leaves, while their children are queued for `prune`. One of them
// may lie below another: it has lost its own children by the time that `prune` reaches it.
@compute @workgroup_size(LANES)
fn cut(@builtin(global_invocation_id) id: vec3<u32>, @builtin(num_workgroups) groups: vec3<u32>) {
    for (var index = id.x; index < state.wave_end; index += groups.x * LANES) {
        let node = queue[index];
        for (var child = nodes_load(node, FIRST_CHILD); child != NODES_NULL; child = nodes_load(child, SIBLING)) {
            restore_untried(node, nodes_load(child, SQUARE));
            enqueue(child);
        }
        nodes_store(node, FIRST_CHILD, NODES_NULL);
    }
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

// Gives the root a child for every move, after making it from `orders.board` if there is none. If
// they do not fit, the mode says so, and the root is queued for `cut`.
@compute @workgroup_size(1)
fn open_root() {
    atomicStore(&state.mode, MODE_GROWING);
    // A proof went with the subtree, and has to be found again to tell which move keeps it.
    if state.root != NODES_NULL && nodes_load(state.root, FIRST_CHILD) == NODES_NULL {
        nodes_store(state.root, LEDGER, count_squares(load_set(state.root, UNTRIED)));
    }
    loop {
        let parent = state.root;
        var chosen = Candidate();
        var board = orders.board;
        if parent != NODES_NULL {
            let untried = load_set(parent, UNTRIED);
            if is_empty(untried) {
                break;
            }
            chosen = best_untried(hints_of(parent), untried);
            board = game_play(board, square_set(chosen.square));
        }
        let appraisal = look_ahead(board);
        if !add_node(0u, parent, chosen, board, appraisal, 0u, 0u) {
            break;
        }
        state.tally.opened++;
        if parent != NODES_NULL {
            claim(parent, chosen.square);
            if appraisal.proof != UNPROVEN {
                record_proof(parent, for_other_side(appraisal.proof));
            }
        }
    }
    walk_from_root();
    publish_root();
}
