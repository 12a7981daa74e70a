// Writing, copying and clearing blocks. Every store does nothing for HEAP_NULL.

// Long blocks go 16 words a turn, as some drivers end an invocation's loops after 65,535 turns.
const HEAP_HAS_LONG_BLOCKS = HEAP_MAX_UNITS * HEAP_UNIT_WORDS > 8192u;

fn heap_store(block: u32, word: u32, value: u32) {
    if block != HEAP_NULL {
        atomicStore(&heap_data[heap_word(block) + word], value);
    }
}

fn heap_store_f32(block: u32, word: u32, value: f32) {
    heap_store(block, word, bitcast<u32>(value));
}

fn heap_store_vec2u(block: u32, word: u32, value: vec2<u32>) {
    heap_store(block, word, value.x);
    heap_store(block, word + 1u, value.y);
}

fn heap_store_vec3u(block: u32, word: u32, value: vec3<u32>) {
    heap_store_vec2u(block, word, value.xy);
    heap_store(block, word + 2u, value.z);
}

fn heap_store_vec4u(block: u32, word: u32, value: vec4<u32>) {
    heap_store_vec3u(block, word, value.xyz);
    heap_store(block, word + 3u, value.w);
}

fn heap_store_vec2f(block: u32, word: u32, value: vec2<f32>) {
    heap_store_vec2u(block, word, bitcast<vec2<u32>>(value));
}

fn heap_store_vec3f(block: u32, word: u32, value: vec3<f32>) {
    heap_store_vec3u(block, word, bitcast<vec3<u32>>(value));
}

fn heap_store_vec4f(block: u32, word: u32, value: vec4<f32>) {
    heap_store_vec4u(block, word, bitcast<vec4<u32>>(value));
}

// Copies words between blocks, or between parts of one that do not overlap. Does nothing if either
// is HEAP_NULL.
fn heap_copy(sink: u32, sink_word: u32, source: u32, source_word: u32, words: u32) {
    let count = select(words, 0u, sink == HEAP_NULL || source == HEAP_NULL);
    var done = 0u;
    for (; count - done >= 16u; done += 16u) {
        let at = vec2(sink_word, source_word) + done;
        heap_store_vec4u(sink, at.x, heap_load_vec4u(source, at.y));
        heap_store_vec4u(sink, at.x + 4u, heap_load_vec4u(source, at.y + 4u));
        heap_store_vec4u(sink, at.x + 8u, heap_load_vec4u(source, at.y + 8u));
        heap_store_vec4u(sink, at.x + 12u, heap_load_vec4u(source, at.y + 12u));
    }
    for (; done < count; done++) {
        heap_store(sink, sink_word + done, heap_load(source, source_word + done));
    }
}

fn heap_clear_four_words(word: u32) {
    atomicStore(&heap_data[word], 0u);
    atomicStore(&heap_data[word + 1u], 0u);
    atomicStore(&heap_data[word + 2u], 0u);
    atomicStore(&heap_data[word + 3u], 0u);
}

fn heap_clear_units(unit: u32, units: u32) {
    var word = unit * HEAP_UNIT_WORDS;
    let end = word + units * HEAP_UNIT_WORDS;
    if HEAP_HAS_LONG_BLOCKS {
        for (; word + 16u <= end; word += 16u) {
            heap_clear_four_words(word);
            heap_clear_four_words(word + 4u);
            heap_clear_four_words(word + 8u);
            heap_clear_four_words(word + 12u);
        }
    }
    for (; word < end; word += 4u) {
        heap_clear_four_words(word);
    }
}
