//! The GPU feature on a real device. With no adapter its tests are ignored, or fail if
//! `BANDITALLOC_REQUIRE_GPU=1`.

mod blocks;
mod driver;
mod events;
mod heap;
mod holes;
mod pool;
mod stress;
mod support;
mod upload;
mod zeroing;

use banditalloc::gpu::{self, wgpu::Device};
use libtest_mimic::{Arguments, Trial};

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

type Test = (&'static str, fn(&Device));

/// Lists a module's tests under their own names.
macro_rules! tests {
    ($($test:ident),+ $(,)?) => {
        pub const TESTS: &[crate::Test] = &[$((concat!(module_path!(), "::", stringify!($test)), $test)),+];
    };
}
use tests;

fn main() -> std::process::ExitCode {
    let required = std::env::var_os("BANDITALLOC_REQUIRE_GPU").is_some_and(|value| value == "1");
    let adapter = gpu::request_device().map(|(device, _)| device.adapter_info());
    let missing = adapter.as_ref().err();
    if let Some(cause) = &missing {
        eprintln!("The GPU tests cannot run: {cause}");
    }
    let trial = |(name, test): Test| {
        // A device each, so that one test's polls and waits cannot hide a fault from another.
        Trial::test(name.trim_start_matches("gpu::"), move || {
            let (device, _queue) = gpu::request_device()?;
            test(&device);
            Ok(())
        })
        .with_ignored_flag(missing.is_some() && !required)
    };
    let tests = [
        stress::TESTS,
        heap::TESTS,
        holes::TESTS,
        zeroing::TESTS,
        blocks::TESTS,
        events::TESTS,
        pool::TESTS,
        upload::TESTS,
    ]
    .concat();
    let mut trials: Vec<_> = tests.into_iter().map(trial).collect();
    trials.push(Trial::test("no_adapter", no_adapter));
    #[cfg(target_os = "linux")]
    {
        let software = adapter.is_ok_and(|info| info.device_type == gpu::wgpu::DeviceType::Cpu);
        trials.push(Trial::test("out_of_memory", out_of_memory).with_ignored_flag(!software));
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

/// Runs itself again, alone in a process.
#[cfg(target_os = "linux")]
fn out_of_memory() -> Result<(), libtest_mimic::Failed> {
    const ALONE: &str = "GPU_TEST_IS_ALONE";
    if std::env::var_os(ALONE).is_some() {
        let (device, _queue) = gpu::request_device()?;
        pool::survive_a_device_that_is_out_of_memory(&device);
        return Ok(());
    }
    let mut child = std::process::Command::new(std::env::current_exe()?);
    let output = child
        .args(["--exact", "out_of_memory"])
        .env(ALONE, "1")
        .output()?;
    let report = String::from_utf8([output.stdout, output.stderr].concat())?;
    assert!(report.contains(" 1 passed"), "{report}");
    Ok(())
}

/// Runs some of these tests again, on a backend that is not compiled in.
fn no_adapter() -> Result<(), libtest_mimic::Failed> {
    for (required, verdict) in [("0", "ignored"), ("1", "FAILED")] {
        let output = std::process::Command::new(std::env::current_exe()?)
            .args(["--color=never", "pool::"])
            .env("WGPU_BACKEND", "noop")
            .env("BANDITALLOC_REQUIRE_GPU", required)
            .output()?;
        let report = String::from_utf8(output.stdout)?;
        let verdicts = report.matches(&format!("... {verdict}")).count();
        assert_eq!(verdicts, pool::TESTS.len(), "{report}");
        assert_eq!(output.status.success(), required == "0");
        assert!(String::from_utf8(output.stderr)?.contains("mesa-vulkan-drivers"));
    }
    Ok(())
}
