//! A sampling heap profiler: live and cumulative bytes by call stack, written as pprof.
//!
//! With the `profile` feature, sampling runs from the start of the program, once for every
//! [`Config::profile_interval`](crate::Config::profile_interval) bytes on average. Setting
//! `BANDITALLOC_PROFILE` to a path writes a profile at exit; `%p` in it stands for the process id.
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

mod pprof;
pub(crate) mod sampler;
mod sites;
mod symbols;

pub(crate) use sites::lock;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, process};

/// Writes the profile so far: gzipped pprof, with function names. Other threads keep running.
///
/// # Errors
/// Those of `out`.
pub fn write(out: impl Write) -> io::Result<()> {
    let interval = crate::config().profile_interval;
    sampler::unsampled(|| pprof::write(sites::all(), interval, out))
}

/// Like [`write()`], to a new file.
///
/// # Errors
/// Why the file cannot be written, with its path.
pub fn write_file(path: impl AsRef<Path>) -> io::Result<()> {
    let path = path.as_ref();
    File::create(path).and_then(write).map_err(|cause| {
        let message = format!(
            "cannot write the heap profile to {}: {cause}",
            path.display()
        );
        io::Error::new(cause.kind(), message)
    })
}

pub(crate) fn write_at_exit() {
    let Some(path) = env::var_os("BANDITALLOC_PROFILE").filter(|path| !path.is_empty()) else {
        return;
    };
    let path = match path.to_str() {
        Some(text) => PathBuf::from(text.replace("%p", &process::id().to_string())),
        None => path.into(),
    };
    // Reading debug information takes memory, and a limit must not turn that into an abort.
    crate::heap::HEAP.set_limit(None);
    if let Err(error) = write_file(path) {
        crate::os::print_line(format_args!("banditalloc: {error}"));
    }
}
