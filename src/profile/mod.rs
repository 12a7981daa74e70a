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
mod mappings;
mod pprof;
mod room;
pub(crate) mod sampler;
mod sites;
mod symbols;

use crate::alarm;
use crate::life::{self, Guest};
use crate::os::process_id;
use room::off_the_books;
use sites::Moment;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

/// How many profiles are being written, and the process that they are in.
static WRITERS: AtomicU32 = AtomicU32::new(0);
static WRITING_PROCESS: AtomicU32 = AtomicU32::new(0);

/// The writing of a profile. It takes locks that a forked child would find held for ever.
struct Writer;

impl Writer {
    fn is_possible() -> bool {
        WRITERS.load(SeqCst) == 0 || WRITING_PROCESS.load(SeqCst) == process_id()
    }

    fn enter() -> io::Result<Self> {
        if !Self::is_possible() {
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
    write_at(Moment::Peak, out)
}

fn write_at(moment: Moment, out: impl Write) -> io::Result<()> {
    off_the_books(|| {
        let _writer = Writer::enter()?;
        enrol();
        pprof::write(&sites::snapshot(moment)?, out)
    })
}

/// Like [`write()`], to a new file.
///
/// # Errors
/// Why the file cannot be written, with its path.
pub fn write_file(path: impl AsRef<Path>) -> io::Result<()> {
    let path = path.as_ref();
    off_the_books(|| (File::create(path).and_then(write)).map_err(|cause| explain(path, cause)))
}

fn explain(path: &Path, cause: io::Error) -> io::Error {
    let path = path.display();
    let message = format!("cannot write the heap profile to {path}: {cause}");
    io::Error::new(cause.kind(), message)
}

pub(crate) fn reset_peak() {
    enrol();
    sites::reset_peak();
}

/// Comes before each use of the table of sites.
fn enrol() {
    static PROFILER: Guest = Guest {
        lock: sites::lock,
        at_exit: automatic::at_exit,
    };
    static AT_REFUSAL: fn() = automatic::at_refusal;
    life::enrol(&PROFILER);
    alarm::add_to_report(&AT_REFUSAL);
}
