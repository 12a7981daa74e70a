//! Compiles and runs kernels as a user would. The benchmarks use it too.

use banditalloc::gpu::read_buffer;
use banditalloc::gpu::wgpu::{self, BindGroupEntry, Buffer, CommandEncoder, Device};

/// The entry point `main` of a shader, with an automatic layout and its bindings in group 0.
pub struct Kernel {
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
}

impl Kernel {
    pub fn new(device: &Device, source: &str, entries: &[BindGroupEntry<'_>]) -> Self {
        Self::compile(device, source, "main", None, entries)
    }

    /// Any entry point, with an explicit layout of writable storage buffers.
    #[allow(dead_code, reason = "the benchmarks have no use for it")]
    pub fn with_layout(
        device: &Device,
        source: &str,
        entry_point: &str,
        entries: &[BindGroupEntry<'_>; 2],
    ) -> Self {
        let group = device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor {
            label: None,
            entries: &banditalloc::gpu::Heap::layout_entries(0),
        });
        let layout = device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            bind_group_layouts: &[Some(&group)],
            ..Default::default()
        });
        Self::compile(device, source, entry_point, Some(&layout), entries)
    }

    fn compile(
        device: &Device,
        source: &str,
        entry_point: &str,
        layout: Option<&wgpu::PipelineLayout>,
        entries: &[BindGroupEntry<'_>],
    ) -> Self {
        let source = wgpu::ShaderSource::Wgsl(source.into());
        let (label, cache) = (None, None);
        let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            module: &device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source }),
            entry_point: Some(entry_point),
            compilation_options: Default::default(),
            label,
            layout,
            cache,
        });
        let layout = &pipeline.get_bind_group_layout(0);
        let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
            label,
            layout,
            entries,
        });
        Self { pipeline, bindings }
    }

    pub fn record(&self, encoder: &mut CommandEncoder, workgroups: u32) {
        self.begin(encoder).dispatch_workgroups(workgroups, 1, 1);
    }

    pub fn begin<'a>(&self, encoder: &'a mut CommandEncoder) -> wgpu::ComputePass<'a> {
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.bindings, &[]);
        pass
    }
}

pub fn submit(device: &Device, record: impl FnOnce(&mut CommandEncoder)) {
    let mut encoder = device.create_command_encoder(&Default::default());
    record(&mut encoder);
    device.queue().submit([encoder.finish()]);
}

pub fn wait(device: &Device) {
    device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
}

pub fn storage(device: &Device, size: u64) -> Buffer {
    use wgpu::BufferUsages as Usage;
    device.create_buffer(&wgpu::BufferDescriptor {
        label: None,
        size,
        usage: Usage::STORAGE | Usage::COPY_SRC | Usage::COPY_DST,
        mapped_at_creation: false,
    })
}

pub fn bind(binding: u32, buffer: &Buffer) -> BindGroupEntry<'_> {
    let resource = buffer.as_entire_binding();
    BindGroupEntry { binding, resource }
}

pub fn words(device: &Device, buffer: &Buffer) -> Vec<u32> {
    read_buffer(device, buffer, 0..buffer.size()).unwrap()
}
