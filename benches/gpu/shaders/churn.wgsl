// Every invocation frees the block it took last round, and takes and stamps another.
// The allocator under test supplies `take` and `give`.

@group(0) @binding(2) var<storage, read_write> held: array<u32>;
// The number of the round, and how many allocations failed or lost their stamp.
@group(0) @binding(3) var<storage, read_write> run: Run;

struct Run {
    round: u32,
    faults: atomic<u32>,
}

fn size_in(round: u32, invocation: u32) -> u32 {
    var x = invocation * 747796405u + round * 2891336453u;
    x = (x ^ (x >> 16u)) * 2246822519u;
    x = (x ^ (x >> 13u)) * 3266489917u;
    return MIN_BYTES + (x >> 8u) % (MAX_BYTES - MIN_BYTES + 1u);
}

@compute @workgroup_size(256)
fn main(@builtin(global_invocation_id) id: vec3<u32>, @builtin(workgroup_id) group: vec3<u32>) {
    let old = held[id.x];
    var fault = false;
    if old != 0u {
        fault = atomicLoad(&heap_data[word_of(old)]) != id.x;
        give(group.x, old, size_in(run.round - 1u, id.x));
    }
    let block = take(group.x, size_in(run.round, id.x));
    if block != 0u {
        atomicStore(&heap_data[word_of(block)], id.x);
    }
    held[id.x] = block;
    if fault || block == 0u {
        atomicAdd(&run.faults, 1u);
    }
}
