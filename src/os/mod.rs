//! All that the allocator asks of the operating system. Nothing here uses the global allocator or
//! unwinds, and every call leaves the thread's last error (`errno`) as it found it.

use core::fmt;
use core::ptr::NonNull;

#[cfg(test)]
pub(crate) mod fake;
mod fork_gate;
#[cfg(initial_exec)]
mod initial_exec;
#[cfg_attr(all(native, unix), path = "unix/mod.rs")]
#[cfg_attr(all(native, windows), path = "windows/mod.rs")]
#[cfg_attr(not(native), path = "unsupported.rs")]
mod platform;

pub(crate) use fork_gate::ForkGate;
#[cfg(initial_exec)]
pub(crate) use initial_exec::*;
pub(crate) use platform::*;

/// Every mapping's length is a multiple of this, and no supported kernel has larger pages.
pub(crate) const MAP_GRANULE: usize = 64 * 1024;

/// Virtual memory. The heap is generic over this so that tests can fake it.
///
/// # Safety
/// Memory from [`map`](Self::map) and [`extend`](Self::extend) must be zeroed, writable, aligned to
/// [`page_size`](Self::page_size) and used by nothing else. A range must read as zeros once
/// [`discard`](Self::discard) has reported success.
pub(crate) unsafe trait Memory {
    /// The kernel's page size: a power of two from 4 KiB to [`MAP_GRANULE`].
    fn page_size(&self) -> usize;

    /// Maps `len` bytes anywhere.
    fn map(&self, len: usize) -> Option<NonNull<u8>>;

    /// Like [`map`](Self::map), but where [`extend`](Self::extend) is likely to succeed.
    fn map_extensible(&self, len: usize) -> Option<NonNull<u8>>;

    /// Grows the mapping that ends at `end` by `len` bytes, in place.
    fn extend(&self, end: NonNull<u8>, len: usize) -> bool;

    /// Gives back a whole mapping, or its end.
    ///
    /// # Safety
    /// The range is mapped, and is not used again if this succeeds.
    unsafe fn unmap(&self, start: NonNull<u8>, len: usize) -> bool;

    /// Takes whole pages out of the resident set now. On failure their contents are unspecified.
    ///
    /// # Safety
    /// The range is mapped, and the caller may overwrite it.
    unsafe fn discard(&self, start: NonNull<u8>, len: usize) -> bool;

    /// Asks for huge pages in a mapped range, or for none.
    fn advise_huge(&self, start: NonNull<u8>, len: usize, huge: bool);

    /// Moves what is resident of a mapped range to huge pages now, if the system allows.
    fn collapse(&self, start: NonNull<u8>, len: usize);

    /// Whether at least half of a range is resident. Only systems with huge pages need to know.
    fn is_mostly_resident(&self, _start: NonNull<u8>, _len: usize) -> bool {
        true
    }
}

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
