//! All that the allocator asks of the operating system. Nothing here unwinds or, but for errands,
//! uses the global allocator, and every call leaves the thread's last error (`errno`) as it found it.

pub(crate) mod prefetch;
pub(crate) mod zeros;
use core::fmt;

#[cfg(feature = "profile")]
mod errand;
#[cfg(test)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(crate) mod fake;
mod fork_gate;
#[cfg(initial_exec)]
mod initial_exec;
mod memory;
#[cfg_attr(all(native, unix), path = "unix/mod.rs")]
#[cfg_attr(all(native, windows), path = "windows/mod.rs")]
#[cfg_attr(not(native), path = "unsupported.rs")]
mod platform;
mod processors;
mod variables;

#[cfg(feature = "profile")]
pub(crate) use errand::run_errand;
pub(crate) use fork_gate::ForkGate;
#[cfg(initial_exec)]
pub(crate) use initial_exec::*;
pub(crate) use memory::{HUGE_PAGE, MAP_GRANULE, Memory};
pub(crate) use platform::*;
pub(crate) use processors::processors;
pub(crate) use variables::for_each_variable;

/// The real operating system.
pub(crate) struct Kernel;

/// Writes a line to standard error: in one piece if it is short.
pub(crate) fn print_line(line: fmt::Arguments<'_>) {
    struct Buffer([u8; 512], usize);

    impl fmt::Write for Buffer {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            for &byte in text.as_bytes() {
                if self.1 == self.0.len() {
                    write_stderr(&self.0[..core::mem::take(&mut self.1)]);
                }
                self.0[self.1] = byte;
                self.1 += 1;
            }
            Ok(())
        }
    }

    let mut buffer = Buffer([0; 512], 0);
    _ = fmt::write(&mut buffer, format_args!("{line}\n"));
    write_stderr(&buffer.0[..buffer.1]);
}

/// Ends the process over a broken invariant: an allocator may not unwind.
#[cold]
pub(crate) fn fatal(message: &str) -> ! {
    print_line(format_args!("banditalloc: {message}"));
    std::process::abort()
}

/// Zero where there is no OS layer, since some of those targets have no processes.
pub(crate) fn process_id() -> u32 {
    if cfg!(native) { std::process::id() } else { 0 }
}
