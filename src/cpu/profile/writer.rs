//! Writing a profile on the calling thread.

use super::room::off_the_books;
use super::sites::Moment;
use super::{pprof, sites};
use crate::cpu::life::thread;
use crate::os::process_id;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

/// How many profiles are being written, and the process that they are in.
static WRITERS: AtomicU32 = AtomicU32::new(0);

static WRITING_PROCESS: AtomicU32 = AtomicU32::new(0);

/// The writing of a profile. It takes locks that a forked child would find held for ever.
pub(super) struct Writer;

impl Writer {
    pub(super) fn is_possible() -> bool {
        WRITERS.load(SeqCst) == 0 || WRITING_PROCESS.load(SeqCst) == process_id()
    }

    pub(super) fn enter() -> io::Result<Self> {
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

pub(super) fn write_at(moment: Moment, out: impl Write) -> io::Result<()> {
    off_the_books(|| {
        let _writer = Writer::enter()?;
        // Blocks in this thread's quarantine would show as live.
        thread::run_exit_hook();
        pprof::write(&sites::snapshot(moment)?, out)
    })
}

pub(super) fn write_to_path(path: &Path) -> io::Result<()> {
    let write = |file| write_at(Moment::Now, file);
    off_the_books(|| (File::create(path).and_then(write)).map_err(|cause| explain(path, cause)))
}

pub(super) fn explain(path: &Path, cause: io::Error) -> io::Error {
    let path = path.display();
    let message = format!("cannot write the heap profile to {path}: {cause}");
    io::Error::new(cause.kind(), message)
}
