//! The public functions that steer and observe the allocator.

use crate::cpu::config::{self as settings, Config};
use crate::cpu::heap::{Corruption, HEAP, Reach, TO_SPANS};
use crate::cpu::life::{self, thread};
use crate::cpu::stats::{Stats, ThreadStats, snapshot};
use crate::cpu::{alarm, background, refill};
use std::io;

/// Returns free memory to the operating system now.
///
/// That covers free large blocks, empty spans, free pages inside half-used spans, the calling
/// thread's cache and, on Linux and Windows, the caches of threads that are not allocating.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// drop(vec![1u8; 64 << 20]);
/// banditalloc::purge();
/// assert!(banditalloc::stats().resident_bytes < 8 << 20);
/// ```
pub fn purge() {
    life::prepare();
    #[cfg(feature = "checked")]
    crate::cpu::checked::empty_quarantine();
    let own = thread::existing();
    own.inspect(|cache| cache.enter().flush(TO_SPANS));
    refill::collect_now(own);
    HEAP.purge(Reach::All);
}

/// Checks the invariants of the whole heap and of the calling thread's cache.
///
/// This helps to find unsafe code that frees a block twice or with the wrong layout. It takes time
/// in proportion to the size of the heap, and other threads' slow paths wait for it.
///
/// # Errors
/// Names the first broken invariant.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// assert_eq!(banditalloc::verify(), Ok(()));
/// ```
pub fn verify() -> Result<(), Corruption> {
    #[cfg(feature = "checked")]
    crate::cpu::checked::empty_quarantine();
    match thread::for_allocation() {
        Some(cache) => cache.enter().verify(),
        None => HEAP.verify(|_| &[]),
    }
}

/// Takes a snapshot, without allocating. It costs some microseconds, and a little more per thread.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// let buffer = std::hint::black_box(vec![0u8; 1 << 20]);
/// let stats = banditalloc::stats();
/// assert!(stats.in_use_bytes >= buffer.len());
/// println!("{stats}");
/// ```
pub fn stats() -> Stats {
    // This brings the thread's own counts up to date. A cache that the purger has closed stays so.
    (thread::for_allocation().and_then(|cache| cache.enter_if_open())).map(|cache| cache.tally());
    snapshot()
}

/// What the calling thread has allocated and freed, so that a test or a request can measure itself.
/// It hardly ever takes a lock. [`ThreadStats`] gives the precision.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// let before = banditalloc::thread_stats();
/// drop(std::hint::black_box(vec![0u8; 8 << 20]));
/// let after = banditalloc::thread_stats();
/// assert_eq!((after.allocated_bytes - before.allocated_bytes) >> 20, 8);
/// assert_eq!((after.freed_bytes - before.freed_bytes) >> 20, 8);
/// ```
pub fn thread_stats() -> ThreadStats {
    thread::for_allocation().map_or_else(ThreadStats::default, |cache| {
        let (flow, peak_bytes) = cache.enter().tally();
        ThreadStats {
            allocated_bytes: flow.allocated(),
            freed_bytes: flow.freed(),
            peak_bytes,
        }
    })
}

/// Starts the calling thread's [`ThreadStats::peak_bytes`] from zero.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// # use std::hint::black_box;
/// drop(black_box(vec![0u8; 64 << 20]));
/// banditalloc::reset_thread_peak();
/// drop(black_box(vec![0u8; 8 << 20]));
/// assert_eq!(banditalloc::thread_stats().peak_bytes >> 20, 8);
/// ```
pub fn reset_thread_peak() {
    thread::for_allocation().inspect(|cache| cache.enter().reset_peak());
}

/// Lowers [`Stats::peak_occupied_bytes`] to what is occupied now, and the profiler's peak likewise.
///
/// Occupied pages include those in caches, so a [`purge`] first makes the next peak sharper.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// drop(std::hint::black_box(vec![0u8; 64 << 20]));
/// banditalloc::reset_peak();
/// assert!(banditalloc::stats().peak_occupied_bytes < 8 << 20);
/// ```
pub fn reset_peak() {
    life::prepare();
    HEAP.reset_peak();
    #[cfg(feature = "profile")]
    crate::cpu::profile::reset_peak();
}

/// Has `callback` run whenever memory is short, so that the program can shed its caches.
///
/// It runs when the occupied bytes pass seven eighths of [`Config::limit`], and again once they have
/// been under three quarters in between. It also runs before the limit refuses an allocation, which
/// waits up to a second for it and is then tried again.
///
/// Each callback has a thread of its own, which the limit never refuses, so it may allocate and take
/// the program's locks. It stays for the life of the process. A forked child has to register its own.
///
/// # Errors
/// The system's reason for refusing a thread.
///
/// ```
/// # #[global_allocator]
/// # static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;
/// static CACHE: std::sync::Mutex<Vec<Vec<u8>>> = std::sync::Mutex::new(Vec::new());
///
/// banditalloc::configure(|config| config.limit = Some(64 << 20));
/// banditalloc::on_near_limit(|| CACHE.lock().unwrap().clear())?;
/// for _ in 0..200 {
///     let entry = vec![1; 1 << 20];
///     CACHE.lock().unwrap().push(entry);
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn on_near_limit(callback: impl FnMut() + Send + 'static) -> io::Result<()> {
    life::prepare();
    alarm::listen(callback)
}

/// The settings in force.
///
/// ```
/// println!("purging after {:?}", banditalloc::config().purge_delay);
/// ```
pub fn config() -> Config {
    life::prepare();
    *settings::current()
}

/// Changes settings, at any time and over what the environment says.
///
/// `change` runs again if another thread changes the settings meanwhile. Turning the background
/// thread off waits for it to end.
///
/// # Panics
/// If a setting is outside the range that [`Config`] gives. Then nothing changes.
///
/// ```
/// use std::time::Duration;
///
/// banditalloc::configure(|config| {
///     config.purge_delay = Some(Duration::from_secs(10));
///     config.huge_pages = false;
/// });
/// assert!(!banditalloc::config().huge_pages);
/// ```
pub fn configure(mut change: impl FnMut(&mut Config)) {
    loop {
        // `change` may allocate, so it runs outside the lock.
        let old = config();
        let mut new = old;
        change(&mut new);
        if let Some(fault) = new.fault() {
            panic!("bad banditalloc settings: {fault}");
        }
        let mut current = settings::current();
        if *current == old {
            *current = new;
            life::apply(Some(&old), &new);
            break;
        }
    }
    #[cfg(feature = "profile")]
    crate::cpu::profile::sampler::note_settings();
    background::review(false);
}

/// Turns [`Config::background`] on and starts the thread now, as before entering a sandbox.
///
/// # Errors
/// The system's reason for refusing a thread. Slow paths then purge instead.
///
/// ```
/// banditalloc::start_background()?;
/// assert!(banditalloc::stats().background_running);
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn start_background() -> io::Result<()> {
    configure(|config| config.background = true);
    background::start()
}

/// Turns [`Config::background`] off, and returns once the thread is gone.
///
/// The learned policy stays in force.
///
/// ```
/// banditalloc::stop_background();
/// assert!(!banditalloc::stats().background_running);
/// ```
pub fn stop_background() {
    configure(|config| config.background = false);
}

/// Forgets what the learner has learned. Each thread follows from its next slow path on.
///
/// ```
/// banditalloc::reset_policy();
/// ```
pub fn reset_policy() {
    life::prepare();
    life::apply(None, &settings::current());
    refill::advance_epoch();
}
