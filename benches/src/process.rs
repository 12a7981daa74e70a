//! What Linux says about this process. Elsewhere, all of it is `None`.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

/// Allocates nothing, so that watching an idle program does not wake its allocator.
fn status(file: impl AsRef<Path>, field: &str) -> Option<u64> {
    let mut bytes = [0; 8192];
    let length = File::open(file).ok()?.read(&mut bytes).ok()?;
    let status = str::from_utf8(&bytes[..length]).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(field))?;
    value.split_whitespace().next()?.parse().ok()
}

/// `VmHWM` starts afresh at `exec`, whereas `ru_maxrss` would include the runner's own peak.
pub fn peak_rss_bytes() -> Option<u64> {
    Some(status("/proc/self/status", "VmHWM:")? * 1024)
}

/// The memory that is resident now.
pub fn rss_bytes() -> Option<u64> {
    Some(status("/proc/self/status", "VmRSS:")? * 1024)
}

/// How many mappings there are.
pub fn mappings() -> Option<usize> {
    Some(fs::read_to_string("/proc/self/maps").ok()?.lines().count())
}

/// The page faults of all threads so far that needed no disk.
pub fn page_faults() -> Option<u64> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    // The name before this may hold spaces.
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    fields.nth(7)?.parse().ok()
}

fn other_threads() -> Option<impl Iterator<Item = PathBuf>> {
    let this = fs::read_link("/proc/thread-self").ok()?;
    let tasks = fs::read_dir("/proc/self/task").ok()?.flatten();
    let paths = tasks.map(|task| task.path());
    Some(paths.filter(move |task| task.file_name() != this.file_name()))
}

/// How often the other threads have gone to sleep.
pub fn wake_ups() -> Option<u64> {
    let count = |task: PathBuf| status(task.join("status"), "voluntary_ctxt_switches:");
    Some(other_threads()?.filter_map(count).sum())
}

/// The CPU time of banditalloc's background thread, if it is running.
pub fn background_seconds() -> Option<f64> {
    let read = |task: &Path, file| fs::read_to_string(task.join(file)).ok();
    let is_named = |task: &PathBuf| read(task, "comm").as_deref() == Some("banditalloc\n");
    let schedule = read(&other_threads()?.find(is_named)?, "schedstat")?;
    Some(schedule.split(' ').next()?.parse::<f64>().ok()? / 1e9)
}
