// A batch of playouts is two dispatches. `descend` reads the tree's shape and its proofs, and changes
// neither; `simulate` adds nodes and proofs, and follows only the links to parents.

const EXPLORATION = 0.2;
// A move's prior falls by a factor of e for this much gap, but never below the floor.
const PRIOR_GAP = 16.0;
const PRIOR_FLOOR = 0.02;
// How much worse than its parent a move is first taken to be, for each unit of gap.
const VALUE_PER_GAP = 0.001;

const ARRIVED = 1u;
const ROUTED = 1u << 16u;

// Spreads consecutive numbers over the generator's cycle.
fn scramble(number: u32) -> u32 {
    var bits = (number ^ (number >> 16u)) * 0x85ebca6bu;
    bits = (bits ^ (bits >> 13u)) * 0xc2b2ae35u;
    return bits ^ (bits >> 16u);
}

// Steps a generator, and returns a number from 0 up to 1.
fn random_share(random: ptr<function, u32>) -> f32 {
    *random = *random * 747796405u + 2891336453u;
    return f32(i32(*random >> 16u)) / 65536.0;
}

// PUCT. A move's mean includes one imaginary visit, which gives both terms the same denominator.
fn puct(parent_value: f32, exploration: f32, gap: f32, wins: f32, visits: f32) -> f32 {
    let prior = exp(-gap / PRIOR_GAP) + PRIOR_FLOOR;
    return (wins + parent_value - VALUE_PER_GAP * gap + exploration * prior) / (visits + 1.0);
}

// Counts a descent at `job.node`, and returns the unproven child that it goes on to. If it ends here
// instead, the result is null and the job says how.
fn choose(job: ptr<function, Job>, growing: bool, random: ptr<function, u32>) -> u32 {
    let node = (*job).node;
    let visits = f32(add_to(node, VISITS, 1u));
    let flight = add_to(node, FLIGHT, ARRIVED);
    let scored = max(visits - f32(flight % ROUTED), 0.0);
    let value = 1.0 - min((wins_of(node) + 0.5) / (scored + 1.0), 1.0);
    let exploration = EXPLORATION * sqrt(visits + 1.0);
    // Lanes that run in step cannot see each other's virtual loss, and would all choose alike. So
    // each charges every child with a random share of the undecided descents ahead of it.
    let undecided = f32(flight % ROUTED - flight / ROUTED);

    var best = NODES_NULL;
    var best_urgency = -1e9;
    // The visits that no child accounts for, other than the node's first.
    var rest = visits - 1.0;
    for (var child = nodes_load(node, FIRST_CHILD); child != NODES_NULL; child = nodes_load(child, SIBLING)) {
        let ledger = nodes_load(child, LEDGER);
        let own = f32(nodes_load(child, VISITS));
        let charged = own + undecided * random_share(random);
        let urgency = puct(value, exploration, f32(ledger >> GAP_SHIFT), wins_of(child), charged);
        let better = urgency > best_urgency && proof_of(ledger) == UNPROVEN;
        best = select(best, child, better);
        best_urgency = select(best_urgency, urgency, better);
        rest -= own;
    }

    // Of the descents that want one untried move, the first gets it, and the others weigh the next.
    let hints = hints_of(node);
    var untried = load_set(node, UNTRIED);
    while !is_empty(untried) {
        let next = best_untried(hints, untried);
        let urgency = puct(value, exploration / (max(rest, 0.0) + 1.0), f32(next.gap), 0.0, 0.0);
        if urgency <= best_urgency {
            break;
        }
        if !growing || claim(node, next.square) {
            *job = Job(node, next, select(UNEXPANDED, EXPANDED, growing));
            best = NODES_NULL;
            break;
        }
        untried ^= square_set(next.square);
    }
    add_to(node, FLIGHT, ROUTED);
    return best;
}

// Selection. A path has at most 130 nodes of at most 64 moves, well within the loop budget.
@compute @workgroup_size(LANES)
fn descend(@builtin(global_invocation_id) id: vec3<u32>) {
    let mode = atomicLoad(&state.mode);
    var serial = orders.budget;
    if mode != MODE_STARVED && !is_proven(state.root) {
        serial = atomicAdd(&state.tally.launched, 1u);
    }
    var job = Job(NODES_NULL, Candidate(), COLLIDED);
    var random = scramble(orders.seed + serial);
    var next = select(NODES_NULL, state.root, serial < orders.budget);
    while next != NODES_NULL {
        job.node = next;
        next = choose(&job, mode == MODE_GROWING, &random);
    }
    jobs[id.x] = job;
}

// Scores the path from `leaf` to the root. `earned` is for the mover at the leaf, and so is `result`,
// which is that of a move that has just been proven.
fn back_up(leaf: u32, earned: u32, result: u32) {
    var points = earned;
    var news = result;
    for (var node = leaf; node != NODES_NULL; node = nodes_load(node, PARENT)) {
        if news != UNPROVEN {
            news = record_proof(node, news);
            if news != UNPROVEN && node != state.root {
                queue[atomicAdd(&state.tally.solved, 1u)] = node;
            }
        }
        // No descent enters a proven child, so what the mover is sure of has to count here.
        points = POINTS - max(points, assured(nodes_load(node, LEDGER)) * POINTS / WIN);
        news = for_other_side(news);
        add_to(node, SCORE, points);
        atomicSub(&nodes_data[nodes_word(node) + FLIGHT], ARRIVED + ROUTED);
    }
}

// The evaluation, expansion and backpropagation of each job.
@compute @workgroup_size(LANES)
fn simulate(@builtin(global_invocation_id) id: vec3<u32>, @builtin(workgroup_id) group: vec3<u32>) {
    var job = jobs[id.x];
    if job.node == NODES_NULL {
        return;
    }
    // A descent that collided has no move, and appraises the node itself.
    let moved = job.outcome != COLLIDED;
    var board = board_of(job.node);
    if moved {
        board = game_play(board, square_set(job.chosen.square));
    }
    let appraisal = appraise(board);
    // Rounding at random keeps the mean.
    var random = scramble(orders.seed ^ job.node) + id.x;
    let value = select(appraisal.value, 1.0 - appraisal.value, moved);
    let points = u32(value * f32(POINTS) + random_share(&random));

    if job.outcome == EXPANDED && !add_node(group.x, job.node, job.chosen, board, appraisal, 1u, points) {
        restore_untried(job.node, job.chosen.square);
        job.outcome = FAILED;
    }
    atomicAdd(&state.tally.outcomes[job.outcome], 1u);
    back_up(job.node, points, select(UNPROVEN, for_other_side(appraisal.proof), job.outcome == EXPANDED));
}

// Ends a round of batches, whose solved nodes are now the start of a walk. If memory is short, none
// is about to come back, and the root has been seen enough, it ends the search too.
@compute @workgroup_size(1)
fn close_round() {
    publish_root();
    let solved = atomicLoad(&state.tally.solved);
    begin_walk(solved);
    let unfinished = atomicLoad(&state.tally.launched) < orders.budget && !is_proven(state.root);
    let short = atomicLoad(&state.mode) != MODE_GROWING && solved == 0u;
    if unfinished && short && state.root_visits >= ENOUGH_VISITS {
        atomicStore(&state.mode, MODE_EARLY);
        event_log(KIND_EARLY_MOVE, vec4(state.root_visits, 0u, 0u, 0u));
    }
}
