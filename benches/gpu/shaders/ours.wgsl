fn take(group: u32, bytes: u32) -> u32 {
    return heap_alloc(group, bytes);
}

fn give(group: u32, block: u32, bytes: u32) {
    heap_free(group, block);
}

fn word_of(block: u32) -> u32 {
    return heap_word(block);
}
