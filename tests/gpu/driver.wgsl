// Carries out one order an invocation. A block is stamped with its handle, a word in each granule,
// and the stamps are checked when it is freed.

struct Order {
    action: u32,
    list: u32,
    argument: u32,
}

struct Reply {
    value: u32,
    size: u32,
    // Words that should have held a stamp or a zero, and did not.
    wrong: u32,
}

@group(0) @binding(2) var<storage> orders: array<Order>;
@group(0) @binding(3) var<storage, read_write> replies: array<Reply>;

const ALLOC = 1u;
const ALLOC_ZEROED = 2u;
const FREE = 3u;
const WIPE_AND_FREE = 4u;
const INSPECT = 5u;
const GLANCE = 6u;

// A different word of each granule in turn, and the same one whichever block it is in.
fn stamped_word(block: u32, granule: u32) -> u32 {
    return granule * 4u + (heap_word(block) / 4u + granule) % 4u;
}

@compute @workgroup_size(256)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    let order = orders[id.x];
    let allocating = order.action == ALLOC || order.action == ALLOC_ZEROED;
    var block = order.argument;
    if order.action == ALLOC {
        block = heap_alloc(order.list, order.argument);
    } else if order.action == ALLOC_ZEROED {
        block = heap_alloc_zeroed(order.list, order.argument);
    }

    var reply = Reply(block, heap_size(block), 0u);
    // Long blocks are sampled, to stay within the driver's loop turns.
    let stride = 1u + reply.size / 65536u;
    for (var granule = 0u; order.action != GLANCE && granule < reply.size / 16u; granule += stride) {
        let word = stamped_word(block, granule);
        let stamp = block ^ (granule << 20u);
        let checked = !allocating || order.action == ALLOC_ZEROED;
        reply.wrong += u32(checked && heap_load(block, word) != select(stamp, 0u, allocating));
        if allocating || order.action == WIPE_AND_FREE {
            heap_store(block, word, select(0u, stamp, allocating));
        }
    }

    // A sampled block is not wiped all over, so nothing can be promised of it.
    if order.action == FREE || (order.action == WIPE_AND_FREE && stride > 1u) {
        reply.value = u32(heap_free(order.list, block));
    } else if order.action == WIPE_AND_FREE {
        reply.value = u32(heap_free_zeroed(order.list, block));
    } else if order.action == INSPECT || order.action == GLANCE {
        reply.value = u32(heap_is_live(block));
    }
    replies[id.x] = reply;
}
