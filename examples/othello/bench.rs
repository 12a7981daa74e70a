//! Times both engines on the same positions, and the GPU engine's allocator.
//!
//! A shader has no clock, so the allocator's time comes from a replay: after each move, a second
//! heap makes as many allocations, frees and collects as the engine's just did, in as many batches.
//! The same dispatches without the heap's calls are subtracted.

use crate::Outcome;
use banditalloc::gpu::{self, Heap, HeapConfig, wgpu};
use banditalloc::mcts::{Config, Engine, Limit};
use std::io::Write;
use std::time::Instant;

const LANES: u64 = 32;

/// Both kernels keep a stack of handles, with its height first. Like the engine, they use the
/// workgroup's list and 64-byte nodes.
const REPLAY: &str = "
@group(0) @binding(2) var<storage, read_write> stack: array<atomic<u32>>;

@compute @workgroup_size(32)
fn grow(@builtin(workgroup_id) group: vec3<u32>) {
    var node = heap_generation() + arrayLength(&heap_data);
    if CALLS_HEAP { node = heap_alloc(group.x, 64u); }
    atomicStore(&stack[atomicAdd(&stack[0], 1u) + 1u], node);
}

@compute @workgroup_size(32)
fn shrink(@builtin(workgroup_id) group: vec3<u32>) {
    _ = heap_generation() + arrayLength(&heap_data);
    let node = atomicLoad(&stack[atomicSub(&stack[0], 1u)]);
    if CALLS_HEAP { heap_free(group.x, node); }
}";

/// What the engine asked of its heap for one move. Nodes are counted in whole workgroups.
#[derive(Clone, Copy)]
struct Load {
    batches: u64,
    allocating: u64,
    freeing: u64,
    collects: u64,
}

struct Replay {
    device: wgpu::Device,
    heap: Heap,
    calls_heap: bool,
    kernels: [(wgpu::ComputePipeline, wgpu::BindGroup); 2],
}

impl Replay {
    fn new(device: &wgpu::Device, nodes: u32, calls_heap: bool) -> Outcome<Self> {
        let heap = Heap::new(device, &HeapConfig::node_pool("heap", 64, nodes))?;
        let stack = device.create_buffer(&wgpu::BufferDescriptor {
            label: Some("handles"),
            size: 4 * (u64::from(nodes) + 1),
            usage: wgpu::BufferUsages::STORAGE,
            mapped_at_creation: false,
        });
        let source = format!(
            "{}const CALLS_HEAP = {calls_heap};{REPLAY}",
            heap.wgsl(0, 0)
        );
        let (label, source) = (Some("replay"), wgpu::ShaderSource::Wgsl(source.into()));
        let module = &device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source });
        let (binding, resource) = (2, stack.as_entire_binding());
        let [data, books] = heap.bind_entries(0);
        let entries = &[data, books, wgpu::BindGroupEntry { binding, resource }];
        let kernels = ["grow", "shrink"].map(|name| {
            let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                module,
                entry_point: Some(name),
                layout: None,
                cache: None,
                compilation_options: Default::default(),
            });
            let layout = &pipeline.get_bind_group_layout(0);
            let descriptor = wgpu::BindGroupDescriptor {
                label,
                layout,
                entries,
            };
            (pipeline, device.create_bind_group(&descriptor))
        });
        Ok(Self {
            device: device.clone(),
            heap,
            calls_heap,
            kernels,
        })
    }

    fn seconds(&self, load: Load) -> Outcome<f64> {
        let started = Instant::now();
        let mut encoder = self.device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        let share = |batch| (load.allocating + batch) / load.batches;
        let growth = (0..load.batches).map(|batch| (&self.kernels[0], share(batch)));
        for ((pipeline, bindings), workgroups) in growth.chain([(&self.kernels[1], load.freeing)]) {
            pass.set_pipeline(pipeline);
            pass.set_bind_group(0, bindings, &[]);
            // One dimension holds 65,535 workgroups.
            for start in (0..workgroups).step_by(u16::MAX.into()) {
                pass.dispatch_workgroups((workgroups - start).min(u16::MAX.into()) as u32, 1, 1);
            }
        }
        drop(pass);
        if self.calls_heap {
            (0..load.collects).for_each(|_| self.heap.collect(&mut encoder));
        }
        self.device.queue().submit([encoder.finish()]);
        self.device.poll(wgpu::PollType::wait_indefinitely())?;
        Ok(started.elapsed().as_secs_f64())
    }
}

/// The work of one engine, with the time of both searching and advancing.
#[derive(Clone, Copy, Default)]
struct Effort {
    playouts: u64,
    seconds: f64,
}

impl Effort {
    fn add(&mut self, playouts: u64, started: Instant) {
        self.playouts += playouts;
        self.seconds += started.elapsed().as_secs_f64();
    }

    fn rate(&self) -> f64 {
        self.playouts as f64 / self.seconds
    }
}

pub fn run(nodes: u32, limit: Limit, rounds: u32, out: &mut impl Write) -> Outcome {
    let (device, _queue) = gpu::request_device()?;
    let config = Config::default().capacity(nodes).seed(fastrand::u64(..));
    let (on_gpu, on_cpu) = (Engine::gpu(&device, config)?, Engine::cpu(config)?);
    let with_heap = Replay::new(&device, nodes, true)?;
    let without = Replay::new(&device, nodes, false)?;
    let start = on_gpu.position();
    writeln!(out, "{}", device.adapter_info().name)?;

    // The opening, and the whole game.
    let (mut gpu, mut cpu) = ([Effort::default(); 2], [Effort::default(); 2]);
    let (mut allocator, mut replayed) = (0.0, 0);
    // Round 0 is one move, which compiles the kernels and touches the buffers.
    for round in 0..=rounds {
        for ply in 0..if round == 0 { 1 } else { u32::MAX } {
            let phases = match (round, ply) {
                (0, _) => 0..0,
                (_, 0..10) => 0..2,
                _ => 1..2,
            };
            let (before, started) = (on_gpu.diagnostics(), Instant::now());
            let (report, reroot) = on_gpu.play(limit)?;
            let Some((best, reroot)) = report.best().zip(reroot) else {
                break;
            };
            (phases.clone()).for_each(|phase| gpu[phase].add(report.playouts, started));

            let started = Instant::now();
            let playouts = on_cpu.search(limit)?.playouts;
            on_cpu.advance(best)?;
            phases.for_each(|phase| cpu[phase].add(playouts, started));

            let after = on_gpu.diagnostics();
            if after.recycled() != 0 {
                return Err("the replay cannot follow recycling: give it more --nodes".into());
            }
            let peak = report.live_nodes + after.reclaimed - before.reclaimed;
            let (peak, kept) = ((peak / LANES).max(replayed), reroot.kept / LANES);
            if peak * LANES > nodes.into() {
                return Err(
                    "the replay frees nothing during a search: give it more --nodes".into(),
                );
            }
            let load = Load {
                batches: after.batches - before.batches,
                allocating: peak - replayed,
                freeing: peak - kept,
                collects: after.collects - before.collects,
            };
            replayed = kept;
            let cost = with_heap.seconds(load)? - without.seconds(load)?;
            allocator += if round == 0 { 0.0 } else { cost };
        }
        on_gpu.set_position(start)?;
        on_cpu.set_position(start)?;
    }

    for (phase, name) in ["first 10 moves", "whole game"].iter().enumerate() {
        let (gpu, cpu) = (gpu[phase].rate(), cpu[phase].rate());
        let ratio = gpu / cpu;
        writeln!(
            out,
            "{name}: GPU {gpu:.0} playouts/s, CPU {cpu:.0}, ratio {ratio:.2}"
        )?;
    }
    let share = 100.0 * allocator / gpu[1].seconds;
    Ok(writeln!(
        out,
        "allocator: {share:.1}% of the GPU engine's time"
    )?)
}
