// Carries out the host's calls, one an invocation.

struct Calls {
    action: u32,
    count: u32,
    // Each argument is replaced by its result.
    words: array<u32>,
}

@group(0) @binding(2) var<storage, read_write> calls: Calls;

@compute @workgroup_size(HEAP_LANES)
fn serve(@builtin(global_invocation_id) id: vec3<u32>, @builtin(workgroup_id) group: vec3<u32>) {
    if id.x < calls.count {
        let argument = calls.words[id.x];
        if calls.action == CALL_ALLOC {
            calls.words[id.x] = heap_alloc(group.x, argument);
        } else if calls.action == CALL_FREE {
            calls.words[id.x] = u32(heap_free(group.x, argument));
        } else {
            calls.words[id.x] = heap_size(argument);
        }
    }
}
