//! The engine's buffers and kernels, and the one way in which they are run.

use super::wire::{self, JOB_BYTES, NODE_BYTES, Orders, State, Tally};
use crate::gpu::{
    Access, BufferPool, Error, EventConfig, EventRing, Heap, HeapConfig, PoolConfig, PoolRange,
    read_buffer,
};
use crate::mcts::Config;
use crate::mcts::event::Audience;
use std::mem::offset_of;
use std::time::Duration;
use wgpu::ErrorFilter::{Internal, OutOfMemory, Validation};
use wgpu::{BufferBindingType, BufferUsages, ComputePipeline, Device};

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
    Prune,
    OpenRoot,
    BeginSurvey,
    Survey,
    Ration,
    Recycle,
}

const ENTRY_POINTS: [&str; 11] = [
    "descend",
    "simulate",
    "close_round",
    "next_wave",
    "reroot",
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
        let queue = pool.alloc(4 * u64::from(config.capacity), Access::Writable)?;
        let orders = pool.alloc(size_of::<Orders>() as u64, Access::ReadOnly)?;
        let zeros = [0; size_of::<State>()];
        (device.queue()).write_buffer(pool.buffer(state)?, state.offset(), &zeros);

        let mut entries = heap.bind_entries(0).to_vec();
        entries.push(ring.bind_entry(2));
        for (binding, range) in (3..).zip([state, jobs, queue, orders]) {
            let resource = pool.binding(range)?;
            entries.push(wgpu::BindGroupEntry { binding, resource });
        }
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

/// Every kernel gets all the bindings, of which the last is the uniform.
fn compile(
    device: &Device,
    source: String,
    entries: &[wgpu::BindGroupEntry<'_>],
) -> Result<([ComputePipeline; ENTRY_POINTS.len()], wgpu::BindGroup), Error> {
    let label = Some("othello");
    // A driver's compiler fails with an internal error, which wgpu would otherwise panic with.
    let scopes = [Validation, Internal, OutOfMemory].map(|filter| device.push_error_scope(filter));
    let layout_entry = |entry: &wgpu::BindGroupEntry<'_>| wgpu::BindGroupLayoutEntry {
        ty: wgpu::BindingType::Buffer {
            ty: match entry.binding as usize + 1 == entries.len() {
                true => BufferBindingType::Uniform,
                false => BufferBindingType::Storage { read_only: false },
            },
            has_dynamic_offset: false,
            min_binding_size: None,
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
