// One global lock-free stack for each class, linked through the blocks. The head's top bits count
// its changes, against ABA. This is the textbook free list, though WGSL's relaxed atomics do not
// promise that another workgroup sees a link in time.

const BLOCK_MASK = 0x3fffffu;

fn swap_head(size_class: u32, head: u32, block: u32) -> vec2<u32> {
    count_contended();
    let tagged = ((head | BLOCK_MASK) + 1u) | block;
    let result = atomicCompareExchangeWeak(&books.lists[size_class].pop, head, tagged);
    return vec2(u32(result.exchanged), result.old_value);
}

fn take(group: u32, bytes: u32) -> u32 {
    var head = atomicLoad(&books.lists[class_of(bytes)].pop);
    while (head & BLOCK_MASK) != 0u {
        let next = atomicLoad(&heap_data[word_of(head & BLOCK_MASK) + 1u]);
        let swap = swap_head(class_of(bytes), head, next);
        if swap.x == 1u {
            break;
        }
        head = swap.y;
    }
    if (head & BLOCK_MASK) == 0u {
        return bump(bytes);
    }
    return head & BLOCK_MASK;
}

fn give(group: u32, block: u32, bytes: u32) {
    var swap = vec2(0u, atomicLoad(&books.lists[class_of(bytes)].pop));
    while swap.x == 0u {
        atomicStore(&heap_data[word_of(block) + 1u], swap.y & BLOCK_MASK);
        swap = swap_head(class_of(bytes), swap.y, block);
    }
}
