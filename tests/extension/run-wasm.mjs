// Runs the extension as WebAssembly, where the allocator forwards to the system's.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

const { instance } = await WebAssembly.instantiate(readFileSync(process.argv[2]));
const { work, leak, memory } = instance.exports;

assert.equal(work(), 0, "there is no background thread");
assert.equal(leak(64 << 20), 0, "the heap stays empty");
assert.ok(memory.buffer.byteLength > 64 << 20);
console.log("wasm: 1 passed, 0 failed");
