//! What the heap and the event ring give to shaders.

use banditalloc::gpu::{self, EventConfig, EventRing, Heap, HeapConfig, wgpu};
use libtest_mimic::{Failed, Trial};

/// With no adapter it is ignored, or fails if `BANDITALLOC_REQUIRE_GPU=1`.
pub fn trial() -> Trial {
    let required = std::env::var_os("BANDITALLOC_REQUIRE_GPU").is_some_and(|value| value == "1");
    let device = gpu::request_device();
    let is_ignored = device.is_err() && !required;
    let run = move || compile(&device?.0);
    Trial::test("shader_functions", run).with_ignored_flag(is_ignored)
}

/// wgpu panics at a module that is not valid.
fn compile(device: &wgpu::Device) -> Result<(), Failed> {
    let ring = EventRing::new(device, EventConfig::default(), |_| {})?;
    let heap = Heap::new(device, &HeapConfig::node_pool("nodes", 64, 64))?;
    let source = heap.wgsl(0, 0) + &ring.wgsl(0, 2) + include_str!("shader.wgsl");
    let (label, source) = (None, wgpu::ShaderSource::Wgsl(source.into()));
    let _module = device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source });
    Ok(())
}
