//! Builds linked lists of random-sized blocks in a shader, then walks and frees them, and checks
//! the sums on the host. Run it with `cargo run --features gpu --example gpu_heap`.

use banditalloc::gpu::{self, Heap, HeapConfig, wgpu};
use std::process::ExitCode;

const WORKGROUPS: u32 = 64;
const INVOCATIONS: u32 = WORKGROUPS * 64;
const ROUNDS: u32 = 20;

const SHADER: &str = "
struct Chain { head: u32, sum: u32 }
@group(0) @binding(2) var<storage, read_write> chains: array<Chain>;

// Frees the chain that this invocation built in the last dispatch, and builds another.
@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>, @builtin(workgroup_id) group: vec3<u32>) {
    var block = chains[id.x].head;
    while block != HEAP_NULL {
        chains[id.x].sum += heap_load(block, 1u);
        let next = heap_load(block, 0u);
        heap_free(group.x, block);
        block = next;
    }

    var head = HEAP_NULL;
    for (var link = 0u; link <= id.x % 8u; link++) {
        let bytes = 8u + (((id.x * 8u + link + heap_generation()) * 2654435761u) >> 24u);
        let block = heap_alloc(group.x, bytes);
        if block == HEAP_NULL {
            break;
        }
        heap_store(block, 0u, head);
        heap_store(block, 1u, id.x);
        head = block;
    }
    chains[id.x].head = head;
}";

fn run() -> Result<(), gpu::Error> {
    let (device, queue) = gpu::request_device()?;
    let heap = Heap::new(&device, &HeapConfig::new("heap", 16 << 20))?;
    let chains = device.create_buffer(&wgpu::BufferDescriptor {
        label: Some("chains"),
        size: u64::from(INVOCATIONS) * 8,
        usage: wgpu::BufferUsages::STORAGE | wgpu::BufferUsages::COPY_SRC,
        mapped_at_creation: false,
    });

    // The heap takes bindings 0 and 1 of group 0.
    let module = device.create_shader_module(wgpu::ShaderModuleDescriptor {
        label: Some("chains"),
        source: wgpu::ShaderSource::Wgsl((heap.wgsl(0, 0) + SHADER).into()),
    });
    let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
        label: Some("chains"),
        layout: None,
        module: &module,
        entry_point: None,
        compilation_options: Default::default(),
        cache: None,
    });
    let mut entries = heap.bind_entries(0).to_vec();
    entries.push(wgpu::BindGroupEntry {
        binding: 2,
        resource: chains.as_entire_binding(),
    });
    let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
        label: None,
        layout: &pipeline.get_bind_group_layout(0),
        entries: &entries,
    });

    for _ in 0..ROUNDS {
        let mut encoder = device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(&pipeline);
        pass.set_bind_group(0, &bindings, &[]);
        pass.dispatch_workgroups(WORKGROUPS, 1, 1);
        drop(pass);
        // What this dispatch freed can be allocated in the next.
        heap.collect(&mut encoder);
        queue.submit([encoder.finish()]);
    }

    let results: Vec<[u32; 2]> = gpu::read_buffer(&device, &chains, 0..chains.size())?;
    let links = |id: u32| id % 8 + 1;
    for (id, [_, sum]) in (0..).zip(results) {
        assert_eq!(sum, id * links(id) * (ROUNDS - 1), "chain {id}");
    }
    let stats = heap.stats()?;
    let live: u32 = (0..INVOCATIONS).map(links).sum();
    assert_eq!(stats.live_blocks(), live.into());
    println!(
        "ok on {}: {} allocations, {} of them reused; {live} blocks live in {} KiB",
        device.adapter_info().name,
        stats.allocations,
        stats.reused,
        stats.live_bytes / 1024,
    );
    Ok(())
}

fn main() -> ExitCode {
    let failure = run().err().inspect(|error| eprintln!("gpu_heap: {error}"));
    failure.map_or(ExitCode::SUCCESS, |_| ExitCode::FAILURE)
}
