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

use crate::life::{self, Guest};
use crate::os::process_id;
use std::env;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

/// How many calls of [`write()`] are under way, and the process that they are in.
static WRITERS: AtomicU32 = AtomicU32::new(0);
static WRITING_PROCESS: AtomicU32 = AtomicU32::new(0);

/// A call of [`write()`]. It takes locks that a forked child would find held for ever.
struct Writer;

impl Writer {
    fn enter() -> io::Result<Self> {
        if WRITERS.load(SeqCst) > 0 && WRITING_PROCESS.load(SeqCst) != process_id() {
            return Err(io::Error::other(
                "this process was forked while its parent wrote a profile",
            ));
        }
        WRITING_PROCESS.store(process_id(), SeqCst);
        WRITERS.fetch_add(1, SeqCst);
        Ok(Self)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        WRITERS.fetch_sub(1, SeqCst);
    }
}

/// Writes the profile so far: gzipped pprof, with function names. Other threads keep running.
///
/// # Errors
/// Those of `out`. A child that was forked in the middle of this call cannot make its own.
pub fn write(out: impl Write) -> io::Result<()> {
    let _writer = Writer::enter()?;
    enrol();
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

/// Comes before each use of the table of sites.
fn enrol() {
    static PROFILER: Guest = Guest {
        lock: sites::lock,
        at_exit: write_at_exit,
    };
    life::enrol(&PROFILER);
}

fn write_at_exit() {
    let Some(path) = env::var_os("BANDITALLOC_PROFILE").filter(|path| !path.is_empty()) else {
        return;
    };
    let path = match path.to_str() {
        Some(text) => PathBuf::from(text.replace("%p", &process_id().to_string())),
        None => path.into(),
    };
    // Reading debug information takes memory, and a limit must not turn that into an abort.
    crate::heap::HEAP.set_limit(None);
    if let Err(error) = write_file(path) {
        crate::os::print_line(format_args!("banditalloc: {error}"));
    }
}
