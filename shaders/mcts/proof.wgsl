// Proofs. A node is won once one of its moves is, and drawn or lost once all of them are proven.
//
// Its ledger holds all of that in one word: `gap << 24 | won moves << 16 | drawn moves << 8 | unproven
// moves`. A proof arrives by one atomic addition, so exactly one invocation sees the node become
// proven, and carries the news to its parent.

const GAP_SHIFT = 24u;

// The result that the mover has for certain.
fn assured(ledger: u32) -> u32 {
    return select(select(LOSS, DRAW, (ledger & 0xff00u) != 0u), WIN, (ledger & 0xff0000u) != 0u);
}

fn proof_of(ledger: u32) -> u32 {
    return select(UNPROVEN, assured(ledger), assured(ledger) == WIN || (ledger & 0xffu) == 0u);
}

fn is_proven(node: u32) -> bool {
    return proof_of(nodes_load(node, LEDGER)) != UNPROVEN;
}

fn for_other_side(proof: u32) -> u32 {
    return select(WIN - proof, UNPROVEN, proof == UNPROVEN);
}

// What one move with this result counts in a ledger.
fn ledger_entry(result: u32) -> u32 {
    return select(select(1u << (8u * result), 0u, result == LOSS), 1u, result == UNPROVEN);
}

// Enters the result of one of the node's moves. Returns the node's own if that has just proven it.
fn record_proof(node: u32, result: u32) -> u32 {
    let change = ledger_entry(result) - 1u;
    let before = add_to(node, LEDGER, change);
    return select(UNPROVEN, proof_of(before + change), proof_of(before) == UNPROVEN);
}
