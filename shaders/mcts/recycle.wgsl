// Surveying the tree, which checks it and grades its leaves, and recycling the worst of them.
//
// Only an unproven leaf with few visits, that loses more than it wins for the player who moved
// there, may go. Its grade is the bin of its mean result.

const FEW_VISITS = 8u;
const GRADE_KEPT = GRADES;

fn grade_of(node: u32) -> u32 {
    let visits = nodes_load(node, VISITS);
    let spare = nodes_load(node, FIRST_CHILD) == NODES_NULL && visits <= FEW_VISITS && !is_proven(node)
        && node != state.root && nodes_load(node, PARENT) != state.root;
    let bin = u32(wins_of(node) / f32(max(visits, 1u)) * f32(VALUE_BINS));
    return select(GRADE_KEPT, min(bin, GRADE_KEPT), spare);
}

@compute @workgroup_size(1)
fn begin_survey() {
    walk_from_root();
    atomicStore(&state.in_flight, 0u);
    atomicStore(&state.faults, 0u);
    for (var grade = 0u; grade < GRADES; grade++) {
        atomicStore(&state.leaves[grade], 0u);
    }
}

// A wave of the survey. When it is over, the queue holds every reachable node.
@compute @workgroup_size(LANES)
fn survey(@builtin(global_invocation_id) id: vec3<u32>, @builtin(num_workgroups) groups: vec3<u32>) {
    let end = state.wave_end;
    for (var index = state.head + id.x; index < end; index += groups.x * LANES) {
        let node = queue[index];
        let first = nodes_load(node, FIRST_CHILD);
        let visits = nodes_load(node, VISITS);
        var moves = load_set(node, UNTRIED);
        var sound = nodes_is_live(node) && nodes_load(node, SCORE) <= POINTS * visits;
        var ledger = count_squares(moves);
        var below = 0u;
        for (var child = first; child != NODES_NULL; child = nodes_load(child, SIBLING)) {
            let played = square_set(nodes_load(child, SQUARE));
            sound &= is_empty(moves & played) & (nodes_load(child, PARENT) == node);
            ledger += ledger_entry(for_other_side(proof_of(nodes_load(child, LEDGER))));
            moves |= played;
            below += nodes_load(child, VISITS);
            enqueue(child);
        }
        if is_proven(node) && node != state.root {
            sound &= first == NODES_NULL;
        } else if !is_empty(moves) {
            sound &= ledger == nodes_load(node, LEDGER) % (1u << GAP_SHIFT);
        }
        if !sound || below > visits || any(moves != game_moves(board_of(node))) {
            atomicAdd(&state.faults, 1u);
        }
        if nodes_load(node, FLIGHT) != 0u {
            atomicAdd(&state.in_flight, 1u);
        }
        let grade = grade_of(node);
        if grade != GRADE_KEPT {
            atomicAdd(&state.leaves[grade], 1u);
        }
    }
}

// Decides how many leaves of each grade go, lowest first, up to an eighth of the pool. Too few are
// not worth another survey.
@compute @workgroup_size(1)
fn ration() {
    let wanted = CAPACITY / 8u;
    var found = 0u;
    for (var grade = 0u; grade < GRADES; grade++) {
        found += atomicLoad(&state.leaves[grade]);
    }
    let total = select(0u, min(found, wanted), found >= wanted / 2u);
    var left = total;
    for (var grade = 0u; grade < GRADES; grade++) {
        let share = min(left, atomicLoad(&state.leaves[grade]));
        atomicStore(&state.rations[grade], i32(share));
        left -= share;
    }
    atomicStore(&state.mode, select(MODE_GROWING, MODE_FROZEN, total == 0u));
    event_log(select(KIND_RECYCLED, KIND_EXPANSION_STOPPED, total == 0u), vec4(total, 0u, 0u, 0u));
}

// An invocation owns the child lists of the nodes that it takes. The move of a leaf that goes
// becomes untried again, and its playouts stay counted in its ancestors. A node that has just lost
// its last child may go too, since nothing more is done with its list.
@compute @workgroup_size(LANES)
fn recycle(
    @builtin(global_invocation_id) id: vec3<u32>,
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
) {
    for (var index = id.x; index < state.wave_end; index += groups.x * LANES) {
        let node = queue[index];
        var previous = NODES_NULL;
        for (var child = nodes_load(node, FIRST_CHILD); child != NODES_NULL; child = nodes_load(child, SIBLING)) {
            let grade = grade_of(child);
            if grade != GRADE_KEPT && atomicSub(&state.rations[grade], 1) > 0 {
                unlink(node, previous, child);
                restore_untried(node, nodes_load(child, SQUARE));
                atomicAdd(&state.tally.recycled[grade], 1u);
                // Its words stay readable until the next collect.
                nodes_free(group.x, child);
            } else {
                previous = child;
            }
        }
    }
}
