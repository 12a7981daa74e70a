//! Using blocks: from WGSL, from the host, from other stages, and with no `Heap` at all.

use crate::driver::{MAX_BLOCK, run_once};
use crate::heap::{MIB, small_heap};
use crate::support::{Kernel, bind, storage, submit, wait, words};
use banditalloc::gpu::wgpu::{self, Device};
use banditalloc::gpu::{Blueprint, Error, Heap, HeapConfig, read_buffer};

crate::tests![
    floats_and_vectors_pass_between_host_and_shader,
    resizing_and_cloning_keep_the_contents,
    a_store_through_null_touches_no_block,
    the_host_is_refused_clearly,
    many_threads_allocate_from_the_host,
    statistics_arrive_without_a_wait,
    a_draw_takes_its_arguments_vertices_and_colour_from_blocks,
    a_block_gives_a_dispatch_its_size,
    a_blueprint_is_enough_to_run_a_heap,
];

fn collect(device: &Device, heap: &Heap) {
    submit(device, |encoder| heap.collect(encoder));
}

fn floats_and_vectors_pass_between_host_and_shader(device: &Device) {
    let heap = Heap::new(device, &small_heap()).unwrap();
    let block = heap.alloc(80).unwrap();
    let values: Vec<_> = (0..10).map(|n| n as f32 + 0.5).collect();
    heap.write(block, 0, &values).unwrap();
    // It neither allocates nor frees, and has an automatic layout.
    let body = format!(
        "let block = {block}u;
        heap_store_f32(block, 10u, -heap_load_f32(block, 0u));
        heap_store_vec2f(block, 11u, -heap_load_vec2f(block, 1u));
        heap_store_vec3f(block, 13u, -heap_load_vec3f(block, 3u));
        heap_store_vec4f(block, 16u, -heap_load_vec4f(block, 6u));"
    );
    run_once(device, &heap, &body);
    let negated: Vec<_> = values.iter().map(|value| -value).collect();
    assert_eq!(heap.read::<f32>(block, 40, 10).unwrap(), negated);
}

fn resizing_and_cloning_keep_the_contents(device: &Device) {
    let heap = Heap::new(device, &HeapConfig::new("heap", 3 * MIB)).unwrap();
    let contents: Vec<u32> = (0..MAX_BLOCK / 4 - 20).collect();
    let first = heap.alloc(4 * contents.len() as u32).unwrap();
    heap.write(first, 0, &contents).unwrap();
    let body = format!(
        "out[0] = heap_resize(0u, {first}u, {MAX_BLOCK}u);
        out[1] = heap_clone(0u, out[0]);
        // A table keeps the shader small: each row is a block and a size.
        var calls = array(vec2({first}u, 16u), vec2(out[0], {MAX_BLOCK}u - 9u), vec2(out[0], 0u),
            vec2(out[0], 44u), vec2(HEAP_NULL, 16u), vec2(HEAP_NULL, 100u));
        for (var row = 0u; row < 6u; row++) {{
            out[2u + row] = heap_resize(0u, calls[row].x, calls[row].y);
            // The last row grows the shrunk block, for which no room is left.
            calls[5].x = out[5];
        }}"
    );
    let out = run_once(device, &heap, &body);
    let &[grown, twin, stale, kept, empty, shrunk, new, refused] = out.first_chunk().unwrap();
    assert_eq!([stale, kept, empty, refused], [0, grown, 0, 0]);
    assert!(heap.read::<u32>(twin, 0, contents.len()).unwrap() == contents);
    assert_eq!(heap.read::<u32>(shrunk, 0, 11).unwrap(), contents[..11]);
    let sizes = [first, grown, twin, shrunk, new].map(|block| heap.block_size(block).ok());
    assert_eq!(sizes, [None, None, Some(MAX_BLOCK), Some(48), Some(16)]);
}

fn a_store_through_null_touches_no_block(device: &Device) {
    for config in [
        HeapConfig::new("heap", 65_536),
        HeapConfig::node_pool("heap", 64, 1024),
    ] {
        let heap = Heap::new(device, &config).unwrap();
        assert!(!heap.alloc_many(&[64; 1024]).unwrap().contains(&None));
        let body = "for (var word = 0u; word < 20000u; word++) {
            atomicStore(&heap_data[heap_word(HEAP_NULL) + word], 1u);
            heap_store(HEAP_NULL, word, 2u);
        }";
        run_once(device, &heap, body);
        let data = words(device, heap.buffer());
        assert!(data[..16_384].iter().all(|&word| word == 0) && data[16_384] == 1);
    }
}

fn the_host_is_refused_clearly(device: &Device) {
    let heap = Heap::new(device, &HeapConfig::new("heap", 4096)).unwrap();
    let block = heap.alloc(4090).unwrap();
    heap.write(block, 4092, &[9u32]).unwrap();
    assert!(matches!(
        heap.alloc(1),
        Err(Error::HeapFull { needed: 1, .. })
    ));
    for refusal in [
        heap.alloc(0).err(),
        heap.alloc_many(&[16, 4097]).err(),
        heap.write(block, 4096, &[0u32]).err(),
        heap.read::<u32>(block, u32::MAX, usize::MAX).err(),
    ] {
        assert!(
            matches!(refusal, Some(Error::OutOfRange { .. })),
            "{refusal:?}"
        );
    }
    assert!(matches!(
        heap.write(block, 2, &[0u32]),
        Err(Error::Invalid(_))
    ));
    assert!(matches!(
        heap.read::<u8>(block, 0, 3),
        Err(Error::Invalid(_))
    ));

    heap.free(block).unwrap();
    collect(device, &heap);
    let next = heap.alloc_zeroed(4090).unwrap();
    assert_eq!(heap.byte_offset(next), heap.byte_offset(block));
    for stale in [block, 0, u32::MAX] {
        assert_eq!(heap.write(stale, 0, &[1u32]), Err(Error::StaleHandle));
        assert_eq!(heap.free(stale), Err(Error::StaleHandle));
    }
    assert_eq!(heap.read::<u32>(next, 0, 1024).unwrap(), [0; 1024]);
}

fn many_threads_allocate_from_the_host(device: &Device) {
    let heap = Heap::new(device, &HeapConfig::node_pool("heap", 16, 14_000)).unwrap();
    let granted = std::thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(|| heap.alloc_many(&[16; 5000]).unwrap()));
        threads.map(|thread| thread.join().unwrap())
    });
    let handles: Vec<_> = granted.into_iter().flatten().flatten().collect();
    assert_eq!(handles.len(), 14_000);
    submit(device, |encoder| {
        heap.record_free(encoder, &handles).unwrap()
    });
    collect(device, &heap);
    let stats = heap.stats().unwrap();
    assert_eq!((stats.free_blocks, stats.double_frees), (14_000, 0));
}

fn statistics_arrive_without_a_wait(device: &Device) {
    let heap = Heap::new(device, &small_heap()).unwrap();
    assert_eq!(heap.latest_stats(), heap.stats().unwrap());
    heap.alloc(100).unwrap();
    let mut frame = device.create_command_encoder(&Default::default());
    (0..3).for_each(|_| heap.collect(&mut frame));
    assert_eq!(heap.latest_stats().collects, 0);
    device.queue().submit([frame.finish()]);
    // The copy of the first collect comes, and then the one that this asks for.
    for collects in [1, 3] {
        wait(device);
        let stats = heap.latest_stats();
        assert_eq!((stats.collects, stats.live_bytes), (collects, 112));
    }
    assert_eq!(heap.latest_stats(), heap.stats().unwrap());
}

fn a_draw_takes_its_arguments_vertices_and_colour_from_blocks(device: &Device) {
    let heap = Heap::new(device, &small_heap()).unwrap();
    let body = "let mesh = heap_alloc(0u, 28u);
        heap_store_vec4f(mesh, 0u, vec4(-1.0, -1.0, 3.0, -1.0));
        heap_store_vec2f(mesh, 4u, vec2(-1.0, 3.0));
        heap_store(mesh, 6u, 0xc0ffeeu);
        out[0] = mesh;
        out[1] = heap_alloc(0u, 16u);
        heap_store_vec4u(out[1], 0u, vec4(3u, 1u, 0u, 0u));";
    let &[mesh, arguments] = run_once(device, &heap, body).first_chunk().unwrap();
    let source = heap.read_only_wgsl(0, 0)
        + &format!(
            "@vertex fn place(@builtin(vertex_index) n: u32) -> @builtin(position) vec4<f32> {{
                return vec4(heap_load_vec2f({mesh}u, 2u * n), 0.0, 1.0);
            }}
            @fragment fn shade() -> @location(0) u32 {{ return heap_load({mesh}u, 6u); }}"
        );
    let (label, format) = (None, wgpu::TextureFormat::R32Uint);
    let source = wgpu::ShaderSource::Wgsl(source.into());
    let module = &device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source });
    let entries = &[Heap::read_only_layout_entry(
        0,
        wgpu::ShaderStages::VERTEX_FRAGMENT,
    )];
    let layout =
        &device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label, entries });
    let pipeline = device.create_render_pipeline(&wgpu::RenderPipelineDescriptor {
        label,
        layout: Some(
            &device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
                bind_group_layouts: &[Some(layout)],
                ..Default::default()
            }),
        ),
        vertex: wgpu::VertexState {
            module,
            entry_point: None,
            compilation_options: Default::default(),
            buffers: &[],
        },
        fragment: Some(wgpu::FragmentState {
            module,
            entry_point: None,
            compilation_options: Default::default(),
            targets: &[Some(format.into())],
        }),
        primitive: Default::default(),
        depth_stencil: None,
        multisample: Default::default(),
        multiview_mask: None,
        cache: None,
    });
    let entries = &[heap.read_only_bind_entry(0)];
    let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
        label,
        layout,
        entries,
    });
    let target = device.create_texture(&wgpu::TextureDescriptor {
        label,
        size: Default::default(),
        mip_level_count: 1,
        sample_count: 1,
        dimension: wgpu::TextureDimension::D2,
        format,
        usage: wgpu::TextureUsages::RENDER_ATTACHMENT | wgpu::TextureUsages::COPY_SRC,
        view_formats: &[],
        texture_binding_view_dimension: None,
    });
    let pixel = storage(device, 4);
    submit(device, |encoder| {
        let mut pass = encoder.begin_render_pass(&wgpu::RenderPassDescriptor {
            color_attachments: &[Some(wgpu::RenderPassColorAttachment {
                view: &target.create_view(&Default::default()),
                depth_slice: None,
                resolve_target: None,
                ops: Default::default(),
            })],
            ..Default::default()
        });
        pass.set_pipeline(&pipeline);
        pass.set_bind_group(0, &bindings, &[]);
        pass.draw_indirect(heap.buffer(), heap.byte_offset(arguments).unwrap());
        drop(pass);
        let sink = wgpu::TexelCopyBufferInfo {
            buffer: &pixel,
            layout: Default::default(),
        };
        encoder.copy_texture_to_buffer(target.as_image_copy(), sink, target.size());
    });
    assert_eq!(words(device, &pixel), [0xc0ffee]);
}

fn a_block_gives_a_dispatch_its_size(device: &Device) {
    let heap = Heap::new(device, &small_heap()).unwrap();
    let block = heap.alloc_many(&[16, 16]).unwrap()[1].unwrap();
    heap.write(block, 0, &[5u32, 2, 1, 100]).unwrap();
    let source = heap.read_only_wgsl(0, 0)
        + &format!(
            "@group(0) @binding(1) var<storage, read_write> sum: atomic<u32>;
            @compute @workgroup_size(1) fn main() {{ atomicAdd(&sum, heap_load({block}u, 3u)); }}"
        );
    let sum = storage(device, 4);
    let kernel = Kernel::new(
        device,
        &source,
        &[heap.read_only_bind_entry(0), bind(1, &sum)],
    );
    submit(device, |encoder| {
        let offset = heap.byte_offset(block).unwrap();
        (kernel.begin(encoder)).dispatch_workgroups_indirect(heap.buffer(), offset);
    });
    assert_eq!(words(device, &sum), [1000]);
}

/// Follows `docs/gpu-engines.md`, with nothing but wgpu's own calls.
fn a_blueprint_is_enough_to_run_a_heap(device: &Device) {
    for config in [
        HeapConfig::new("heap", 4096),
        HeapConfig::node_pool("heap", 64, 64),
    ] {
        let blueprint = Blueprint::new(&config.clear_budget(4096), 128 * MIB).unwrap();
        let [data, books] =
            [blueprint.data_bytes(), blueprint.books_bytes()].map(|size| storage(device, size));
        (device.queue()).write_buffer(&books, 0, &blueprint.opening_books());
        let entries = [bind(0, &data), bind(1, &books)];
        let churn = "@compute @workgroup_size(64) fn main() {
            let block = heap_alloc_zeroed(0u, 64u);
            heap_store(block, 15u, 1u);
            heap_free(0u, block);
        }";
        let mut steps = vec![(
            Kernel::new(device, &(blueprint.wgsl(0, 0) + churn), &entries),
            1,
        )];
        for (entry_point, workgroups) in blueprint.collect_dispatches() {
            let source = blueprint.collect_wgsl();
            steps.push((
                Kernel::with_layout(device, &source, entry_point, &entries),
                workgroups,
            ));
        }
        submit(device, |encoder| {
            for (kernel, workgroups) in steps.iter().cycle().take(5 * steps.len()) {
                kernel.record(encoder, *workgroups);
            }
        });
        let copy = read_buffer(device, &books, 0..Blueprint::STATS_BYTES as u64).unwrap();
        let stats = blueprint.stats(&copy).unwrap();
        assert_eq!((stats.collects, stats.frees), (5, 320));
        assert_eq!((stats.failures, stats.clears), (0, 0));
        assert!(blueprint.stats(&copy[1..]).is_err());
        assert!(blueprint.stats(&[0xff; Blueprint::STATS_BYTES]).is_err());
    }
}
