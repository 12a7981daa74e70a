//! The engine's buffers and kernels, and the one way in which they are run.

use super::wire::{self, JOB_BYTES, NODE_BYTES, Orders, State, Tally, WEIGHTS, WEIGHTS_WIDTH};
use crate::gpu::{
    Access, BufferPool, Error, EventConfig, EventRing, Heap, HeapConfig, PoolConfig, PoolRange,
    read_buffer,
};
use crate::mcts::Config;
use crate::mcts::event::Audience;
use std::mem::offset_of;
use std::time::Duration;
use wgpu::ErrorFilter::{Internal, OutOfMemory, Validation};
use wgpu::util::{DeviceExt, TextureDataOrder};
use wgpu::{BindingType, BufferBindingType, BufferUsages, ComputePipeline, Device};

/// The most playouts in one batch. A node counts those in flight in 16 bits.
pub(super) const MAX_BATCH: u32 = 4096;

/// The entry points, in the order of [`ENTRY_POINTS`].
#[derive(Clone, Copy)]
pub(super) enum Kernel {
    Descend,
    Simulate,
    CloseRound,
    NextWave,
    Reroot,
    Cut,
    Prune,
    OpenRoot,
    BeginSurvey,
    Survey,
    Ration,
    Recycle,
}

const ENTRY_POINTS: [&str; 12] = [
    "descend",
    "simulate",
    "close_round",
    "next_wave",
    "reroot",
    "cut",
    "prune",
    "open_root",
    "begin_survey",
    "survey",
    "ration",
    "recycle",
];

/// One submission.
#[derive(Default)]
pub(super) struct Work {
    pub orders: Orders,
    /// Whether to go back to growing the tree first.
    pub reset_mode: bool,
    /// Kernels, and the workgroups of each.
    pub dispatches: Vec<(Kernel, u32)>,
    /// Whether a collect of the heap follows.
    pub collect: bool,
    /// What runs after that.
    pub last: Option<(Kernel, u32)>,
}

impl Work {
    pub(super) fn collect_after(dispatches: &[(Kernel, u32)]) -> Self {
        Self {
            dispatches: dispatches.to_vec(),
            collect: true,
            ..Self::default()
        }
    }
}

pub(super) struct Machine {
    pub heap: Heap,
    pub ring: EventRing,
    device: Device,
    pool: BufferPool,
    state: PoolRange,
    orders: PoolRange,
    pipelines: [ComputePipeline; ENTRY_POINTS.len()],
    bindings: wgpu::BindGroup,
}

impl Machine {
    pub(super) fn new(device: &Device, config: &Config, audience: Audience) -> Result<Self, Error> {
        let polling = EventConfig::default().poll_interval(Duration::from_millis(50));
        let ring = EventRing::new(device, polling, move |event| {
            if let Some(event) = wire::decode(event) {
                audience.tell(event);
            }
        })?;
        let nodes = HeapConfig::node_pool("nodes", NODE_BYTES, config.capacity);
        let heap = Heap::new(device, &nodes.events(&ring))?;

        let usage = BufferUsages::STORAGE | BufferUsages::UNIFORM;
        let mut pool = BufferPool::new(device, PoolConfig::new(usage).buffer_size(1 << 17))?;
        let state = pool.alloc(size_of::<State>() as u64, Access::Writable)?;
        let jobs = pool.alloc(JOB_BYTES * u64::from(MAX_BATCH), Access::Writable)?;
        let queue = pool.alloc(2 * 4 * u64::from(config.capacity), Access::Writable)?;
        let orders = pool.alloc(size_of::<Orders>() as u64, Access::ReadOnly)?;
        let zeros = [0; size_of::<State>()];
        (device.queue()).write_buffer(pool.buffer(state)?, state.offset(), &zeros);

        let mut entries = heap.bind_entries(0).to_vec();
        entries.push(ring.bind_entry(2));
        for (binding, range) in (3..).zip([state, jobs, queue, orders]) {
            let resource = pool.binding(range)?;
            entries.push(wgpu::BindGroupEntry { binding, resource });
        }
        let weights = upload_weights(device);
        let (binding, resource) = (7, wgpu::BindingResource::TextureView(&weights));
        entries.push(wgpu::BindGroupEntry { binding, resource });
        let source = heap.wgsl(0, 0) + &ring.wgsl(0, 2) + &wire::source(config);
        let (pipelines, bindings) = compile(device, source, &entries)?;
        Ok(Self {
            heap,
            ring,
            device: device.clone(),
            pool,
            state,
            orders,
            pipelines,
            bindings,
        })
    }

    /// Submits the work, waits for it, and returns the state that it left.
    pub(super) fn run(&self, work: &Work) -> Result<State, Error> {
        let (queue, orders) = (self.device.queue(), bytemuck::bytes_of(&work.orders));
        queue.write_buffer(self.pool.buffer(self.orders)?, self.orders.offset(), orders);

        let (state, start) = (self.pool.buffer(self.state)?, self.state.offset());
        let mut encoder = self.device.create_command_encoder(&Default::default());
        // The mode lies right after the tally.
        let cleared = match work.reset_mode {
            true => offset_of!(State, mode) + size_of::<u32>(),
            false => size_of::<Tally>(),
        };
        encoder.clear_buffer(state, start, Some(cleared as u64));
        self.record(&mut encoder, &work.dispatches);
        if work.collect {
            self.heap.collect(&mut encoder);
        }
        self.record(&mut encoder, work.last.as_slice());
        queue.submit([encoder.finish()]);
        Ok(read_buffer(&self.device, state, start..start + self.state.size())?[0])
    }

    fn record(&self, encoder: &mut wgpu::CommandEncoder, dispatches: &[(Kernel, u32)]) {
        if dispatches.is_empty() {
            return;
        }
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_bind_group(0, &self.bindings, &[]);
        for &(kernel, workgroups) in dispatches {
            pass.set_pipeline(&self.pipelines[kernel as usize]);
            pass.dispatch_workgroups(workgroups, 1, 1);
        }
    }
}

fn upload_weights(device: &Device) -> wgpu::TextureView {
    let row_bytes = 4 * WEIGHTS_WIDTH as usize;
    let mut texels = WEIGHTS.to_vec();
    texels.resize(WEIGHTS.len().next_multiple_of(row_bytes), 0);
    let descriptor = wgpu::TextureDescriptor {
        label: Some("othello weights"),
        size: wgpu::Extent3d {
            width: WEIGHTS_WIDTH,
            height: (texels.len() / row_bytes) as u32,
            depth_or_array_layers: 1,
        },
        mip_level_count: 1,
        sample_count: 1,
        dimension: wgpu::TextureDimension::D2,
        format: wgpu::TextureFormat::Rgba8Snorm,
        usage: wgpu::TextureUsages::TEXTURE_BINDING,
        view_formats: &[],
        texture_binding_view_dimension: None,
    };
    let order = TextureDataOrder::default();
    let texture = device.create_texture_with_data(&device.queue(), &descriptor, order, &texels);
    texture.create_view(&Default::default())
}

/// Every kernel gets all the bindings, of which the last two are the orders and the weights.
fn compile(
    device: &Device,
    source: String,
    entries: &[wgpu::BindGroupEntry<'_>],
) -> Result<([ComputePipeline; ENTRY_POINTS.len()], wgpu::BindGroup), Error> {
    let label = Some("othello");
    // A driver's compiler fails with an internal error, which wgpu would otherwise panic with.
    let scopes = [Validation, Internal, OutOfMemory].map(|filter| device.push_error_scope(filter));
    let buffer = |ty| BindingType::Buffer {
        ty,
        has_dynamic_offset: false,
        min_binding_size: None,
    };
    let layout_entry = |entry: &wgpu::BindGroupEntry<'_>| wgpu::BindGroupLayoutEntry {
        ty: match entries.len() - entry.binding as usize {
            1 => BindingType::Texture {
                sample_type: wgpu::TextureSampleType::Float { filterable: false },
                view_dimension: wgpu::TextureViewDimension::D2,
                multisampled: false,
            },
            2 => buffer(BufferBindingType::Uniform),
            _ => buffer(BufferBindingType::Storage { read_only: false }),
        },
        ..EventRing::layout_entry(entry.binding)
    };
    let layout = &device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor {
        label,
        entries: &entries.iter().map(layout_entry).collect::<Vec<_>>(),
    });
    let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
        label,
        layout,
        entries,
    });
    let pipeline_layout = device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
        bind_group_layouts: &[Some(layout)],
        ..Default::default()
    });
    let source = wgpu::ShaderSource::Wgsl(source.into());
    let module = &device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source });
    let pipelines = ENTRY_POINTS.map(|name| {
        device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: Some(name),
            entry_point: Some(name),
            layout: Some(&pipeline_layout),
            module,
            compilation_options: Default::default(),
            cache: None,
        })
    });
    let causes = scopes.into_iter().rev();
    match (causes.filter_map(|scope| pollster::block_on(scope.pop()))).reduce(|first, _| first) {
        Some(cause) => Err(Error::Device(cause.to_string())),
        None => Ok((pipelines, bindings)),
    }
}
