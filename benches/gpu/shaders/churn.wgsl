// With odds of one in LIFETIME, an invocation frees its block, and takes and stamps another.
// The allocator under test supplies `take` and `give`.

@group(0) @binding(2) var<storage, read_write> held: array<u32>;
// The number of the round, and how many allocations failed or lost their stamp.
@group(0) @binding(3) var<storage, read_write> run: Run;

struct Run {
    round: u32,
    faults: atomic<u32>,
}

fn hash(round: u32, invocation: u32) -> u32 {
    var x = invocation * 747796405u + round * 2891336453u;
    x = (x ^ (x >> 16u)) * 2246822519u;
    return (x ^ (x >> 13u)) * 3266489917u;
}

fn size_in(round: u32, invocation: u32) -> u32 {
    return MIN_BYTES + (hash(round, invocation) >> 8u) % (MAX_BYTES - MIN_BYTES + 1u);
}

// A stamp is `round << 16 | invocation`.
@compute @workgroup_size(256)
fn main(@builtin(global_invocation_id) id: vec3<u32>, @builtin(workgroup_id) group: vec3<u32>) {
    let round = run.round & 0xffffu;
    if (hash(~round, id.x) >> 16u) % LIFETIME != 0u {
        return;
    }
    let old = held[id.x];
    var fault = false;
    if old != 0u {
        let stamp = atomicLoad(&heap_data[word_of(old)]);
        fault = (stamp & 0xffffu) != id.x;
        give(group.x, old, size_in(stamp >> 16u, id.x));
    }
    let block = take(group.x, size_in(round, id.x));
    if block != 0u {
        atomicStore(&heap_data[word_of(block)], (round << 16u) | id.x);
    }
    held[id.x] = block;
    if fault || block == 0u {
        atomicAdd(&run.faults, 1u);
    }
}
