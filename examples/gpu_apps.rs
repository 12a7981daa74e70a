//! A slot table of apps, which both a kernel and the host launch and close. Each app holds a state
//! block from one heap and a vertex block from another, and an observer follows along through events.
//! Run it with `cargo run --features gpu --example gpu_apps`.

use banditalloc::gpu::{self, Event, EventConfig, EventRing, Heap, HeapConfig, Pressure, wgpu};
use std::process::ExitCode;
use std::sync::mpsc;
use wgpu::BufferUsages;
use wgpu::util::{BufferInitDescriptor, DeviceExt};

const SLOTS: usize = 128;
const FRAMES: u32 = 120;
const LAUNCHED: u32 = 1;
const CLOSED: u32 = 2;

const SHADER: &str = "
struct Slot { state: u32, vertices: u32 }
@group(0) @binding(5) var<storage, read_write> slots: array<Slot, SLOTS>;

// The words of an app's state.
const AGE = 0u;
const LIFETIME = 1u;
const VERTEX_COUNT = 2u;

fn random(slot: u32, salt: u32) -> u32 {
    let x = (slot * 747796405u) ^ ((state_generation() * 4u + salt) * 2891336453u);
    return ((x ^ (x >> 15u)) * 277803737u) >> 12u;
}

fn launch(slot: u32, list: u32) {
    let vertex_count = 3u * (1u + random(slot, 1u) % 100u);
    let app = Slot(state_alloc_zeroed(list, 64u), vertex_alloc(list, vertex_count * 8u));
    if app.state == STATE_NULL || app.vertices == VERTEX_NULL {
        // An app gets both or neither. Freeing a null handle does nothing.
        state_free(list, app.state);
        vertex_free(list, app.vertices);
        return;
    }
    state_store(app.state, LIFETIME, 5u + random(slot, 2u) % 40u);
    state_store(app.state, VERTEX_COUNT, vertex_count);
    slots[slot] = app;
    event_log(LAUNCHED, vec4(slot, vertex_count, 0u, 0u));
}

fn close(slot: u32, list: u32) {
    state_free(list, slots[slot].state);
    vertex_free(list, slots[slot].vertices);
    slots[slot] = Slot(STATE_NULL, VERTEX_NULL);
    event_log(CLOSED, vec4(slot, 0u, 0u, 0u));
}

// Turns the app's polygon a little. False when its time is up.
fn update(app: Slot) -> bool {
    let age = atomicAdd(&state_data[state_word(app.state) + AGE], 1u);
    let count = state_load(app.state, VERTEX_COUNT);
    for (var corner = 0u; corner < count; corner++) {
        let angle = 0.1 * f32(age) + 6.2831853 * f32(corner) / f32(count);
        vertex_store_vec2f(app.vertices, 2u * corner, vec2(cos(angle), sin(angle)));
    }
    return age < state_load(app.state, LIFETIME);
}

@compute @workgroup_size(32)
fn frame(@builtin(global_invocation_id) id: vec3<u32>, @builtin(workgroup_id) group: vec3<u32>) {
    if slots[id.x].state == STATE_NULL {
        if random(id.x, 0u) % 16u == 0u {
            launch(id.x, group.x);
        }
    } else if !update(slots[id.x]) {
        close(id.x, group.x);
    }
}";

/// The host's hands on the table.
struct Launcher<'a> {
    device: &'a wgpu::Device,
    table: &'a wgpu::Buffer,
    heaps: [&'a Heap; 2],
    ring: &'a EventRing,
}

impl Launcher<'_> {
    /// Returns where the app's state and vertices lie.
    fn launch(&self, slot: u32, vertex_count: u32) -> Result<[Option<u64>; 2], gpu::Error> {
        let [states, vertices] = self.heaps;
        let app = [states.alloc_zeroed(64)?, vertices.alloc(vertex_count * 8)?];
        // Its age, its lifetime and its vertex count.
        states.write(app[0], 0, &[0, 30, vertex_count])?;
        self.set(slot, app);
        self.ring.log(LAUNCHED, &[slot, vertex_count])?;
        Ok([states.byte_offset(app[0]), vertices.byte_offset(app[1])])
    }

    /// Returns the app's age.
    fn close(&self, slot: u32) -> Result<u32, gpu::Error> {
        let ([states, vertices], start) = (self.heaps, 8 * u64::from(slot));
        let app: Vec<u32> = gpu::read_buffer(self.device, self.table, start..start + 8)?;
        let age = states.read(app[0], 0, 1)?[0];
        states.free(app[0])?;
        vertices.free(app[1])?;
        self.set(slot, [0; 2]);
        self.ring.log(CLOSED, &[slot])?;
        Ok(age)
    }

    fn set(&self, slot: u32, app: [u32; 2]) {
        let bytes = app.map(u32::to_le_bytes);
        (self.device.queue()).write_buffer(self.table, 8 * u64::from(slot), bytes.as_flattened());
    }

    /// Submits the commands, and then a collect of each heap.
    fn end_frame(&self, mut commands: wgpu::CommandEncoder) {
        self.heaps
            .iter()
            .for_each(|heap| heap.collect(&mut commands));
        self.device.queue().submit([commands.finish()]);
    }

    fn show_reuse(&self) -> Result<(), gpu::Error> {
        self.launch(0, 30)?;
        let closed = self.launch(1, 60)?;
        self.launch(2, 90)?;
        self.close(1)?;
        self.end_frame(self.device.create_command_encoder(&Default::default()));
        let next = self.launch(3, 45)?;
        assert_eq!(next, closed);
        let [state, vertices] = next.map(Option::unwrap_or_default);
        println!("app 3 got app 1's memory: state at byte {state}, vertices at byte {vertices}");
        Ok(())
    }
}

/// What the host knows of the table from events alone.
struct Observer {
    running: [bool; SLOTS],
    launches: u32,
    refusals: u32,
}

impl Observer {
    fn see(&mut self, event: &Event) {
        if let Some(pressure) = Pressure::from_event(event) {
            self.refusals += pressure.failures;
        } else {
            let (slot, launched) = (event.payload[0] as usize, event.kind == LAUNCHED);
            assert_ne!(self.running[slot], launched, "{event:?} is out of turn");
            self.running[slot] = launched;
            self.launches += u32::from(launched);
        }
    }
}

fn main() -> ExitCode {
    if let Err(error) = run_apps() {
        eprintln!("gpu_apps: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn run_apps() -> Result<(), gpu::Error> {
    let (device, _queue) = gpu::request_device()?;
    let (sender, events) = mpsc::channel();
    let forward = move |event: &Event| sender.send(*event).unwrap_or_default();
    let ring = EventRing::new(&device, EventConfig::default(), forward)?;
    let heap = |config: HeapConfig<'_>| Heap::new(&device, &config.lists(4).events(&ring));
    let states = heap(HeapConfig::node_pool("state", 64, SLOTS as u32))?;
    // Too small for every slot at once, so some launches are refused.
    let vertices = heap(HeapConfig::new("vertex", 96 << 10).max_block(2400))?;
    let table = device.create_buffer_init(&BufferInitDescriptor {
        label: Some("slots"),
        contents: &[0; SLOTS * 8],
        usage: BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST,
    });

    let source = [
        format!("const SLOTS = {SLOTS}; const LAUNCHED = {LAUNCHED}; const CLOSED = {CLOSED};"),
        states.wgsl(0, 0),
        vertices.wgsl(0, 2),
        ring.wgsl(0, 4),
        SHADER.into(),
    ];
    let (label, source) = (
        Some("apps"),
        wgpu::ShaderSource::Wgsl(source.concat().into()),
    );
    let kernel = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
        label,
        module: &device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source }),
        entry_point: Some("frame"),
        layout: None,
        cache: None,
        compilation_options: Default::default(),
    });
    let (binding, resource) = (5, table.as_entire_binding());
    let others = [
        ring.bind_entry(4),
        wgpu::BindGroupEntry { binding, resource },
    ];
    let resources = device.create_bind_group(&wgpu::BindGroupDescriptor {
        label,
        entries: &[states.bind_entries(0), vertices.bind_entries(2), others].concat(),
        layout: &kernel.get_bind_group_layout(0),
    });

    let host = Launcher {
        device: &device,
        table: &table,
        heaps: [&states, &vertices],
        ring: &ring,
    };
    host.show_reuse()?;

    let mut observer = Observer {
        running: [false; SLOTS],
        launches: 0,
        refusals: 0,
    };
    println!("frame  running  launched  refused  vertex KiB");
    for frame in 1..=FRAMES {
        let mut commands = device.create_command_encoder(&Default::default());
        {
            let mut apps = commands.begin_compute_pass(&Default::default());
            apps.set_pipeline(&kernel);
            apps.set_bind_group(0, &resources, &[]);
            apps.dispatch_workgroups(SLOTS as u32 / 32, 1, 1);
        }
        host.end_frame(commands);
        // These frames come faster than the poller, and the checks below need every event.
        ring.flush()?;
        events.try_iter().for_each(|event| observer.see(&event));

        if frame % 15 == 0 {
            let slots: Vec<[u32; 2]> = gpu::read_buffer(&device, &table, 0..table.size())?;
            assert!(slots.iter().map(|slot| slot[0] != 0).eq(observer.running));
            let running = observer.running.iter().filter(|&&running| running).count() as u64;
            let stats = vertices.stats()?;
            assert_eq!(stats.live_blocks(), running);
            assert_eq!(states.stats()?.live_blocks(), running);
            let (launches, refusals) = (observer.launches, observer.refusals);
            let kib = stats.live_bytes / 1024;
            println!("{frame:5} {running:8} {launches:9} {refusals:8} {kib:11}");
            // The host can close what the kernel has launched.
            if let Some(slot) = observer.running.iter().rposition(|&running| running) {
                let age = host.close(slot as u32)?;
                println!("      the host closed app {slot} at the age of {age}");
            }
        }
    }
    println!("ok: the table, the events and both heaps agree");
    Ok(())
}
