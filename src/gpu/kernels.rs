//! Compiling this crate's own kernels, and the pieces of WGSL and bindings that users' kernels need.

use wgpu::{BindGroupEntry, BindGroupLayoutEntry, Buffer, CommandEncoder, ComputePipeline, Device};

/// The entry points of one shader, whose buffers are bound in order in group 0.
#[derive(Debug)]
pub(super) struct Kernels {
    pipelines: Vec<(&'static str, ComputePipeline)>,
    bindings: wgpu::BindGroup,
}

impl Kernels {
    pub(super) fn new(
        device: &Device,
        source: &str,
        entry_points: &[&'static str],
        buffers: &[&Buffer],
    ) -> Self {
        let label = Some("banditalloc");
        let (layouts, entries): (Vec<_>, Vec<_>) = (0..)
            .zip(buffers)
            .map(|(binding, buffer)| (layout_entry(binding), bind_entry(binding, buffer)))
            .unzip();
        let group_layout = device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor {
            label,
            entries: &layouts,
        });
        let layout = device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            label,
            bind_group_layouts: &[Some(&group_layout)],
            immediate_size: 0,
        });
        let module = device.create_shader_module(wgpu::ShaderModuleDescriptor {
            label,
            source: wgpu::ShaderSource::Wgsl(source.into()),
        });
        let compile = |&name| {
            let descriptor = wgpu::ComputePipelineDescriptor {
                label: Some(name),
                layout: Some(&layout),
                module: &module,
                entry_point: Some(name),
                compilation_options: wgpu::PipelineCompilationOptions {
                    // The kernels clear their own.
                    zero_initialize_workgroup_memory: false,
                    ..Default::default()
                },
                cache: None,
            };
            (name, device.create_compute_pipeline(&descriptor))
        };
        Self {
            pipelines: entry_points.iter().map(compile).collect(),
            bindings: device.create_bind_group(&wgpu::BindGroupDescriptor {
                label,
                layout: &group_layout,
                entries: &entries,
            }),
        }
    }

    /// Records a pass of these entry points, each with its number of workgroups.
    pub(super) fn run(&self, encoder: &mut CommandEncoder, dispatches: &[(&str, u32)]) {
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_bind_group(0, &self.bindings, &[]);
        for &(entry_point, workgroups) in dispatches {
            let found = self.pipelines.iter().find(|(name, _)| *name == entry_point);
            pass.set_pipeline(&found.expect("the entry point was compiled").1);
            pass.dispatch_workgroups(workgroups, 1, 1);
        }
    }
}

pub(super) fn layout_entry(binding: u32) -> BindGroupLayoutEntry {
    storage_entry(binding, wgpu::ShaderStages::COMPUTE, false)
}

pub(super) fn storage_entry(
    binding: u32,
    visibility: wgpu::ShaderStages,
    read_only: bool,
) -> BindGroupLayoutEntry {
    BindGroupLayoutEntry {
        binding,
        visibility,
        ty: wgpu::BindingType::Buffer {
            ty: wgpu::BufferBindingType::Storage { read_only },
            has_dynamic_offset: false,
            min_binding_size: None,
        },
        count: None,
    }
}

pub(super) fn bind_entry(binding: u32, buffer: &Buffer) -> BindGroupEntry<'_> {
    BindGroupEntry {
        binding,
        resource: buffer.as_entire_binding(),
    }
}

pub(super) fn wgsl_storage(group: u32, binding: u32, declaration: &str) -> String {
    format!("@group({group}) @binding({binding}) var<storage, read_write> {declaration};\n")
}

pub(super) fn wgsl_constants<'a>(
    prefix: &str,
    constants: impl IntoIterator<Item = (&'a str, u32)>,
) -> String {
    let line = |(name, value)| format!("const {prefix}_{name} = {value}u;\n");
    constants.into_iter().map(line).collect()
}
