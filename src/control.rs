//! The public functions that steer and observe the allocator.

use crate::config::{self as settings, Config};
use crate::heap::{Corruption, HEAP, Reach, TO_SPANS};
use crate::life::{self, thread};
use crate::stats::{Stats, snapshot};
use crate::{background, refill};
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
    crate::checked::empty_quarantine();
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
    crate::checked::empty_quarantine();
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
    life::prepare();
    snapshot()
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
