// Handles, and reading blocks. This file alone is the read-only form of a heap.
//
// The host prepends the upper-case constants that are not defined in these files, declares the
// buffers and `heap_read`, which loads a word of the data, and swaps the prefix of every name for
// the heap's own. A unit is 16 bytes, or one node of a node pool.

// The handle of no block. Zeroed memory is full of them.
const HEAP_NULL = 0u;

// A handle is `generation << HEAP_INDEX_BITS | first unit + 1`.
fn heap_handle_of(unit: u32, generation: u32) -> u32 {
    return (generation << HEAP_INDEX_BITS) | (unit + 1u);
}

// HEAP_UNITS for a handle that is null or points outside the heap.
fn heap_unit_of(block: u32) -> u32 {
    return min((block & ((1u << HEAP_INDEX_BITS) - 1u)) - 1u, HEAP_UNITS);
}

// The index of the block's first word in `heap_data`. For HEAP_NULL it lies past every block.
fn heap_word(block: u32) -> u32 {
    return heap_unit_of(block) * HEAP_UNIT_WORDS;
}

fn heap_load(block: u32, word: u32) -> u32 {
    return heap_read(heap_word(block) + word);
}

fn heap_load_f32(block: u32, word: u32) -> f32 {
    return bitcast<f32>(heap_load(block, word));
}

fn heap_load_vec2u(block: u32, word: u32) -> vec2<u32> {
    return vec2(heap_load(block, word), heap_load(block, word + 1u));
}

fn heap_load_vec3u(block: u32, word: u32) -> vec3<u32> {
    return vec3(heap_load_vec2u(block, word), heap_load(block, word + 2u));
}

fn heap_load_vec4u(block: u32, word: u32) -> vec4<u32> {
    return vec4(heap_load_vec3u(block, word), heap_load(block, word + 3u));
}

fn heap_load_vec2f(block: u32, word: u32) -> vec2<f32> {
    return bitcast<vec2<f32>>(heap_load_vec2u(block, word));
}

fn heap_load_vec3f(block: u32, word: u32) -> vec3<f32> {
    return bitcast<vec3<f32>>(heap_load_vec3u(block, word));
}

fn heap_load_vec4f(block: u32, word: u32) -> vec4<f32> {
    return bitcast<vec4<f32>>(heap_load_vec4u(block, word));
}
