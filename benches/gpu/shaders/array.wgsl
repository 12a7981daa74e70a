// One global array of free blocks for each class, with a ticket to pop and a ticket to push: the
// least work that a sound global list can do. `array_collect.wgsl` runs between rounds.

fn slot_of(size_class: u32, ticket: u32) -> u32 {
    return size_class * SLOTS + ticket % SLOTS;
}

fn take(group: u32, bytes: u32) -> u32 {
    count_contended();
    let ticket = atomicAdd(&books.lists[class_of(bytes)].pop, 1u);
    if ticket >= books.lists[class_of(bytes)].end {
        return bump(bytes);
    }
    return atomicLoad(&books.slots[slot_of(class_of(bytes), ticket)]);
}

fn give(group: u32, block: u32, bytes: u32) {
    count_contended();
    let ticket = atomicAdd(&books.lists[class_of(bytes)].push, 1u);
    atomicStore(&books.slots[slot_of(class_of(bytes), ticket)], block);
}
