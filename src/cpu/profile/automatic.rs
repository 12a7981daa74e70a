//! The profiles that need no code: at exit, at a refusal, at each step of growth, and of the peak.
//!
//! The allocating thread only copies the counts. An errand, which is a thread for that one job, finds
//! the names and writes the file, since that is slow and takes locks that the first thread may hold.

use super::countdown::unsampled;
use super::room::{Room, off_the_books};
use super::sites::{self, Entry, Moment};
use super::writer::{Writer, explain, write_to_path};
use super::{errands, pprof};
use crate::cpu::alarm::{REPORT_PATIENCE, wait_until};
use crate::cpu::config::ProfileFile;
use crate::cpu::heap::beyond_limit;
use crate::cpu::life::Guest;
use crate::cpu::{alarm, config, life};
use crate::os;
use crate::sync::lock::between_forks;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{env, fs, io};

const DEFAULT_PATH: &str = "heap.%p.pb.gz";

/// With this many profiles still to be written, a step of growth is passed over.
const MOST_PENDING: u32 = 32;

/// The peak's file is rewritten after this long at least, and for a tenth of the time at most.
const PEAK_DELAY_MILLIS: u32 = 1000;
const IDLE_PER_BUSY: u32 = 10;

static PENDING: AtomicU32 = AtomicU32::new(0);

static IS_EXITING: AtomicBool = AtomicBool::new(false);

/// The path of the profile at exit. `None` if files are turned off.
fn path() -> Option<PathBuf> {
    // That holds a lock, which a forked child would need to set a variable.
    let pattern = between_forks(|| env::var_os("BANDITALLOC_PROFILE")).unwrap_or_default();
    let pattern = match ProfileFile::parse(pattern.as_encoded_bytes()) {
        ProfileFile::Off => return None,
        ProfileFile::Unset | ProfileFile::On => DEFAULT_PATH.into(),
        ProfileFile::Named => pattern,
    };
    Some(match pattern.to_str() {
        Some(text) => text.replace("%p", &os::process_id().to_string()).into(),
        None => pattern.into(),
    })
}

/// Puts `label` before the extension, which may be one such as `pb.gz`.
fn labelled(path: &Path, label: &str) -> PathBuf {
    let stem = path.with_extension("");
    match path.extension() {
        None => path.with_added_extension(label),
        Some(last) if last == "gz" => labelled(&stem, label).with_added_extension(last),
        Some(last) => stem.with_added_extension(label).with_added_extension(last),
    }
}

/// A file that is still to be written.
struct Order {
    label: String,
    snapshot: Vec<Entry>,
    _room: Room,
    _writer: Writer,
}

impl Order {
    fn new(label: String, moment: Moment) -> io::Result<Self> {
        let (_writer, snapshot) = (Writer::enter()?, sites::snapshot(moment)?);
        PENDING.fetch_add(1, SeqCst);
        Ok(Self {
            label,
            _room: Room::new(size_of_val(&*snapshot)),
            snapshot,
            _writer,
        })
    }

    /// The file appears whole, since whoever collects it cannot know when it is being written.
    fn carry_out(self) {
        /// One at a time, so that only one holds debug information. Only a [`Writer`] takes it.
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(path) = path().map(|path| labelled(&path, &self.label)) {
            let draft = path.with_added_extension("part");
            let written = fs::File::create(&draft)
                .and_then(|file| pprof::write(&self.snapshot, file))
                .and_then(|()| fs::rename(&draft, &path));
            complain(written.map_err(|cause| {
                _ = fs::remove_file(draft);
                explain(&path, cause)
            }));
        }
    }
}

impl Drop for Order {
    fn drop(&mut self) {
        PENDING.fetch_sub(1, SeqCst);
    }
}

fn complain(outcome: io::Result<()>) {
    if let Err(error) = outcome {
        os::print_line(format_args!("banditalloc: {error}"));
    }
}

/// Starts an errand for the job that `prepare` makes here. Tells whether it did.
fn dispatch<Job: FnOnce() + Send + 'static>(
    delay: Duration,
    prepare: impl FnOnce() -> io::Result<Job>,
) -> bool {
    if !errands::can_send() || ProfileFile::now() == ProfileFile::Off {
        return false;
    }
    let start = || {
        let outcome = prepare().and_then(|job| errands::send(delay, job));
        let has_started = outcome.is_ok();
        complain(
            outcome
                .map_err(|cause| io::Error::other(format!("cannot write a heap profile: {cause}"))),
        );
        has_started
    };
    unsampled(|| beyond_limit(start))
}

/// The sampled live bytes have risen from one peak to the next.
pub(super) fn at_new_peak(old: u64, new: u64) {
    static NUMBER: AtomicU32 = AtomicU32::new(1);
    // The process would not wait for the file.
    if IS_EXITING.load(SeqCst) {
        return;
    }
    let config = *config::current();
    if (config.profile_growth).is_some_and(|step| new / step as u64 > old / step as u64) {
        let number = NUMBER.fetch_add(1, SeqCst);
        if PENDING.load(SeqCst) < MOST_PENDING {
            dispatch(Duration::ZERO, || {
                let order = Order::new(format!("{number:04}"), Moment::Now)?;
                Ok(|| off_the_books(|| order.carry_out()))
            });
        }
    }
    if config.profile_peak {
        write_peak_soon();
    }
}

fn write_peak_soon() {
    /// The process in which an errand is waiting to do it. If none can start, the exit has to.
    static PLANNED_IN: AtomicU32 = AtomicU32::new(0);
    static DELAY_MILLIS: AtomicU32 = AtomicU32::new(PEAK_DELAY_MILLIS);
    let errand = || {
        PLANNED_IN.store(0, SeqCst);
        let start = Instant::now();
        // The order comes first: either the exit waits for it, or this sees the exit.
        off_the_books(|| match Order::new("peak".into(), Moment::Peak) {
            Ok(order) if !IS_EXITING.load(SeqCst) => order.carry_out(),
            _ => {}
        });
        let rest = (start.elapsed() * IDLE_PER_BUSY).as_millis() as u32;
        DELAY_MILLIS.store(rest.max(PEAK_DELAY_MILLIS), SeqCst);
    };
    let process = os::process_id();
    if PLANNED_IN.load(SeqCst) != process
        && errands::can_send()
        && PLANNED_IN.swap(process, SeqCst) != process
    {
        let delay = Duration::from_millis(DELAY_MILLIS.load(SeqCst).into());
        dispatch(delay, || Ok(errand));
    }
}

/// The limit has refused an allocation, which will most likely end the process.
pub(super) fn at_refusal() {
    let config = *config::current();
    let is_wanted =
        ProfileFile::now().is_on() || config.profile_growth.is_some() || config.profile_peak;
    let prepare = || {
        let order = Order::new("limit".into(), Moment::Now)?;
        Ok(|| off_the_books(|| order.carry_out()))
    };
    if is_wanted && dispatch(Duration::ZERO, prepare) {
        await_orders();
    }
}

fn await_orders() -> bool {
    wait_until(REPORT_PATIENCE, || PENDING.load(SeqCst) == 0)
}

pub(super) fn at_exit() {
    IS_EXITING.store(true, SeqCst);
    // A forked child may have inherited orders that nobody works on.
    if PENDING.load(SeqCst) > 0 && Writer::is_possible() && !await_orders() {
        // Whatever holds them up would hold up the exit too.
        return complain(Err(io::Error::other("gave up waiting for a heap profile")));
    }
    if ProfileFile::now().is_on() {
        off_the_books(|| complain(path().map_or(Ok(()), |path| write_to_path(&path))));
    }
    let wants_peak = config::current().profile_peak;
    if wants_peak {
        off_the_books(|| complain(Order::new("peak".into(), Moment::Peak).map(Order::carry_out)));
    }
}

/// Comes before each use of the table of sites.
pub(super) fn enrol() {
    static PROFILER: Guest = Guest {
        lock: sites::lock,
        has_threads: errands::have_threads,
        end_threads: errands::recall,
        at_exit,
    };
    static AT_REFUSAL: fn() = at_refusal;
    life::enrol(&PROFILER);
    alarm::add_to_report(&AT_REFUSAL);
}

#[cfg(test)]
mod tests {
    use super::labelled;
    use std::path::Path;

    #[test]
    fn a_label_goes_before_the_extensions() {
        for (path, expected) in [
            ("heap.pb.gz", "heap.peak.pb.gz"),
            ("out.d/heap.12.pb.gz", "out.d/heap.12.peak.pb.gz"),
            ("heap.gz", "heap.peak.gz"),
            ("heap.prof", "heap.peak.prof"),
            ("out.d/heap", "out.d/heap.peak"),
        ] {
            assert_eq!(labelled(Path::new(path), "peak"), Path::new(expected));
        }
    }
}
