// node tint.mjs ASSEMBLED SOURCES...
// Compiles each shader in the folder ASSEMBLED, and fails on any error or warning. It also fails if
// a file in the SOURCES folders is part of none of them.

import { readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { create } from "webgpu";

/** @type {(folder: string) => [path: string, code: string][]} */
const shadersIn = (folder) =>
  readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return shadersIn(path);
    return path.endsWith(".wgsl") ? [[path, readFileSync(path, "utf8")]] : [];
  });

// The null backend compiles and validates, and needs no driver.
const gpu = create(["backend=null"]);
const device = await (await gpu.requestAdapter()).requestDevice();

/** @type {(code: string) => Promise<string[]>} */
async function complaints(code) {
  device.pushErrorScope("validation");
  const { messages } = await device.createShaderModule({ code }).getCompilationInfo();
  await device.popErrorScope();
  return [...messages].map(({ lineNum, message }) => `${lineNum}: ${message}`);
}

const divergent = `@compute @workgroup_size(2)
  fn main(@builtin(local_invocation_index) lane: u32) { if lane == 0u { workgroupBarrier(); } }`;
const faults = (await complaints(divergent)).length ? [] : ["Tint accepted a divergent barrier"];

const [assembled, ...sources] = process.argv.slice(2).map(shadersIn);
for (const [path, code] of assembled) {
  faults.push(...(await complaints(code)).map((complaint) => `${path}:${complaint}`));
}
for (const [path, part] of sources.flat()) {
  if (!assembled.some(([, code]) => code.includes(part))) faults.push(`${path} was not compiled`);
}
console.log(faults.join("\n") || `Tint accepts all ${assembled.length} shaders`);
// Dawn would keep the process alive.
process.exit(faults.length ? 1 : 0);
