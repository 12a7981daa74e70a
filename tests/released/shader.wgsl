// Every documented name of a heap called `nodes`, and of the event ring.

const_assert NODES_NULL == 0u;

@compute @workgroup_size(1)
fn main() {
    let block: u32 = nodes_alloc(0u, 16u);
    let zeroed: u32 = nodes_alloc_zeroed(0u, 16u);
    let word: u32 = nodes_load(block, 0u);
    nodes_store(block, 0u, word);
    let before: u32 = atomicAdd(&nodes_data[nodes_word(block) + 3u], 1u);
    let is_live: bool = nodes_is_live(block);
    let size: u32 = nodes_size(block);
    let generation: u32 = nodes_generation();
    let is_short: bool = nodes_under_pressure();
    let was_freed: bool = nodes_free(0u, block);
    let was_freed_too: bool = nodes_free_zeroed(0u, zeroed);

    let was_logged: bool = event_log(1u, vec4<u32>());
    let event: u32 = event_begin(1u);
    if event != EVENT_DROPPED {
        event_write(event, 0u, 1u);
    }
}
