// What the baselines share. They get every advantage: a class is a number of granules, `give` is
// told the size, and they keep no block states and no statistics.

@group(0) @binding(0) var<storage, read_write> heap_data: array<atomic<u32>>;
@group(0) @binding(1) var<storage, read_write> books: Books;

const CLASSES = 16u;

struct Books {
    @size(64) bump: atomic<u32>,
    // Writes to shared words. Counted only when COUNTING, which is never timed.
    @size(64) contended: atomic<u32>,
    lists: array<List, CLASSES>,
    slots: array<atomic<u32>>,
}

struct List {
    @size(64) pop: atomic<u32>,
    @size(64) push: atomic<u32>,
    @size(64) end: u32,
}

fn count_contended() {
    if COUNTING {
        atomicAdd(&books.contended, 1u);
    }
}

fn class_of(bytes: u32) -> u32 {
    return (bytes - 1u) / 16u;
}

// A block is its first granule plus one.
fn word_of(block: u32) -> u32 {
    return (block - 1u) * 4u;
}

fn bump(bytes: u32) -> u32 {
    count_contended();
    let granules = class_of(bytes) + 1u;
    let start = atomicAdd(&books.bump, granules);
    return select(0u, start + 1u, start + granules <= arrayLength(&heap_data) / 4u);
}
