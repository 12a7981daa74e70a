// No reuse at all. The host rewinds the pointer every round, which this workload allows.

fn take(group: u32, bytes: u32) -> u32 {
    let block = bump(bytes);
    // Odd rounds use the upper half, so that the last round's blocks stay intact.
    return block + (run.round % 2u) * (arrayLength(&heap_data) / 8u);
}

fn give(group: u32, block: u32, bytes: u32) {}
