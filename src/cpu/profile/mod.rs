//! A sampling heap profiler: live and cumulative bytes by call stack, written as pprof.
//!
//! With the `profile` feature, sampling runs from the start of the program, once for every
//! [`Config::profile_interval`](crate::Config::profile_interval) bytes on average. Setting
//! `BANDITALLOC_PROFILE` to a path writes a profile at exit; `%p` in it stands for the process id.
//! Beside that file go one at the limit's first refusal, and those that
//! [`profile_growth`](crate::Config::profile_growth) and
//! [`profile_peak`](crate::Config::profile_peak) ask for.
//!
//! What writing a profile allocates is not sampled, and does not count against the limit.
//!
//! ```
//! # #[global_allocator]
//! # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
//! let _big = std::hint::black_box(vec![0u8; 64 << 20]);
//! let mut profile = Vec::new();
//! banditalloc::profile::write(&mut profile)?;
//! assert!(profile.starts_with(b"\x1f\x8b"), "pprof files are gzipped");
//! # Ok::<(), std::io::Error>(())
//! ```

mod automatic;
mod countdown;
mod errands;
mod mappings;
mod pprof;
mod room;
pub(crate) mod sampler;
mod sites;
mod symbols;
mod writer;

use automatic::enrol;
use sites::Moment;
use std::io::{self, Write};
use std::path::Path;
use writer::{write_at, write_to_path};

/// Writes the profile so far: gzipped pprof, with function names. Other threads keep running.
///
/// # Errors
/// Those of `out`. A child that was forked in the middle of this call cannot make its own.
pub fn write(out: impl Write) -> io::Result<()> {
    enrol();
    write_at(Moment::Now, out)
}

/// Like [`write()`], for the heap as it was at its peak: since the start, or since the last
/// [`reset_peak`](crate::reset_peak).
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// drop(std::hint::black_box(vec![0u8; 64 << 20]));
/// let mut profile = Vec::new();
/// banditalloc::profile::write_peak(&mut profile)?; // shows the 64 MiB as live
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
/// As for [`write()`].
pub fn write_peak(out: impl Write) -> io::Result<()> {
    enrol();
    write_at(Moment::Peak, out)
}

/// Like [`write()`], to a new file.
///
/// # Errors
/// Why the file cannot be written, with its path.
pub fn write_file(path: impl AsRef<Path>) -> io::Result<()> {
    enrol();
    write_to_path(path.as_ref())
}

pub(crate) fn reset_peak() {
    enrol();
    sites::reset_peak();
}
