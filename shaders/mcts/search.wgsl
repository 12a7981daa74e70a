// A batch of playouts is two dispatches. `descend` reads the tree's shape and changes only its
// counters; `simulate` adds nodes, and follows only the links to parents.

const EXPLORATION = 2.0;
const ARRIVED = 1u;
const ROUTED = 1u << 16u;

// Spreads consecutive numbers over the generator's cycle.
fn scramble(number: u32) -> u32 {
    var bits = (number ^ (number >> 16u)) * 0x85ebca6bu;
    bits = (bits ^ (bits >> 13u)) * 0xc2b2ae35u;
    return bits ^ (bits >> 16u);
}

// PUCT. The mean includes one imaginary draw, which gives both terms the same denominator.
fn puct(points: f32, visits: f32, exploration: f32) -> f32 {
    return (0.5 * points + 0.5 + exploration) / (visits + 1.0);
}

// How many of the descents in flight at a node have not yet put their virtual loss on a child.
fn undecided(flight: u32) -> u32 {
    return flight % ROUTED - flight / ROUTED;
}

// The best child, or null if the moves that have no node look better than any child.
//
// Lanes that run in step cannot see each other's virtual loss, and would all choose alike. So each
// charges every child with a random share of the undecided descents ahead of it.
fn select_child(node: u32, visits: u32, flight: u32, weights: u32, random: ptr<function, u32>) -> u32 {
    let unseen = f32(undecided(flight)) / 65536.0;
    let exploration = EXPLORATION * sqrt(f32(visits)) / f32(max(weights, 1u));

    // The half points, visits and weight that no child accounts for.
    var rest = vec3<i32>(vec3(2u * (visits - flight % ROUTED) - half_points(node), visits, weights));
    var best = NODES_NULL;
    var best_urgency = -1.0;
    for (var child = nodes_load(node, FIRST_CHILD); child != NODES_NULL; child = nodes_load(child, SIBLING)) {
        let score = nodes_load(child, SCORE);
        let own = vec3<i32>(vec3(score >> WEIGHT_BITS, nodes_load(child, VISITS), score & WEIGHT_MASK));
        let charged = f32(own.y) + unseen * f32(i32(random_bits(random)));
        let urgency = puct(f32(own.x), charged, exploration * f32(own.z));
        best = select(best, child, urgency > best_urgency);
        best_urgency = max(best_urgency, urgency);
        rest -= own;
    }
    let left = vec3<f32>(max(rest, vec3(0)));
    let stay = rest.z > 0 && puct(min(left.x, 2.0 * left.y), left.y, exploration * left.z) > best_urgency;
    return select(best, NODES_NULL, stay);
}

// Whether a descent may repeat the node's last choice instead of reading every child, which is most
// of the cost of a search. A choice lasts for at most a quarter of the square root of the node's
// visits, about a quarter of what PUCT gives even a poor move. It is not used when so many descents
// are undecided that it could be stale for all of them.
fn may_repeat(visits: u32, flight: u32) -> bool {
    let run = 1u << (firstLeadingBit(visits | 16u) / 2u - 2u);
    return (visits & (run - 1u)) != 0u && undecided(flight) < max(run, 8u);
}

// Selection. A path has at most 130 nodes of at most 64 children, well within the loop budget.
@compute @workgroup_size(LANES)
fn descend(@builtin(global_invocation_id) id: vec3<u32>) {
    let mode = atomicLoad(&state.mode);
    var serial = orders.budget;
    if mode != MODE_STARVED {
        serial = atomicAdd(&state.tally.launched, 1u);
    }
    var job = Job(NODES_NULL, NO_SQUARE, 0u, 0u);
    var random = scramble(orders.seed + serial);
    if serial >= orders.budget {
        jobs[id.x] = job;
        return;
    }
    var next = state.root;
    var rank = 0u;
    var claims = false;
    var may_expand = mode == MODE_GROWING;
    loop {
        job.node = next;
        let visits = add_to(job.node, VISITS, 1u);
        let flight = add_to(job.node, FLIGHT, ARRIVED);
        let moves = nodes_load(job.node, MOVES);
        // No two descents of a batch have one rank at a node, so none claim the same move.
        rank = flight % ROUTED;
        claims = may_expand && rank < moves / ONE_UNTRIED;
        // A deeper node could take the memory that this one's untried moves need.
        may_expand &= moves < ONE_UNTRIED;
        next = NODES_NULL;
        if moves < ONE_UNTRIED && may_repeat(visits, flight) {
            next = nodes_load(job.node, LAST_CHOICE);
        }
        if !claims && next == NODES_NULL {
            next = select_child(job.node, visits, flight, moves % ONE_UNTRIED, &random);
            nodes_store(job.node, LAST_CHOICE, next);
        }
        add_to(job.node, FLIGHT, ROUTED);
        continuing {
            break if next == NODES_NULL;
        }
    }

    let untried = load_set(job.node, UNTRIED);
    job.square = select(random_square(untried, &random), nth_square(untried, rank), claims);
    job.outcome = select(select(COLLIDED, UNEXPANDED, mode == MODE_FROZEN), EXPANDED, claims);
    if is_empty(untried) {
        job.square = NO_SQUARE;
        job.outcome = TERMINAL;
    }
    job.random = random;
    jobs[id.x] = job;
}

// The playout, expansion and backpropagation of each job.
@compute @workgroup_size(LANES)
fn simulate(@builtin(global_invocation_id) id: vec3<u32>, @builtin(workgroup_id) group: vec3<u32>) {
    var job = jobs[id.x];
    if job.node == NODES_NULL {
        return;
    }
    // At the end of a game this passes, which changes no result.
    let board = game_play(board_of(job.node), square_set(job.square));
    var random = job.random;
    var points = 2u - game_playout(board, &random);
    if job.outcome == EXPANDED && !add_node(group.x, job.node, job.square, board, 1u, points) {
        job.outcome = FAILED;
    }
    atomicAdd(&state.tally.outcomes[job.outcome], 1u);
    for (var node = job.node; node != NODES_NULL; node = nodes_load(node, PARENT)) {
        points = 2u - points;
        add_to(node, SCORE, points << WEIGHT_BITS);
        atomicSub(&nodes_data[nodes_word(node) + FLIGHT], ARRIVED + ROUTED);
    }
}

// Ends a round of batches, and the search too if memory is short and the root has been seen enough.
@compute @workgroup_size(1)
fn close_round() {
    publish_root();
    let unfinished = atomicLoad(&state.tally.launched) < orders.budget;
    if unfinished && atomicLoad(&state.mode) != MODE_GROWING && state.root_visits >= ENOUGH_VISITS {
        atomicStore(&state.mode, MODE_EARLY);
        event_log(KIND_EARLY_MOVE, vec4(state.root_visits, 0u, 0u, 0u));
    }
}
