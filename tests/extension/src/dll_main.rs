//! Steering the background thread while the loader holds its lock.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

/// Whether the next thread that ends stops the background thread, under the loader's lock.
static STOPS_IN_LOADER: AtomicBool = AtomicBool::new(false);

/// Has `DllMain` stop the running background thread, and then one that cannot even begin.
#[unsafe(no_mangle)]
pub extern "C" fn stop_in_loader() -> bool {
    banditalloc::start_background().unwrap();
    // Threads get the loader's lock in turn, so the background thread has begun after this one.
    thread::spawn(|| {}).join().unwrap();
    let arm = || STOPS_IN_LOADER.store(true, Relaxed);
    thread::spawn(arm).join().unwrap();
    !banditalloc::stats().background_running
}

#[unsafe(no_mangle)]
extern "system" fn DllMain(_module: usize, reason: u32, _reserved: usize) -> i32 {
    const THREAD_DETACH: u32 = 3;
    if reason == THREAD_DETACH && STOPS_IN_LOADER.swap(false, Relaxed) {
        banditalloc::stop_background();
        banditalloc::start_background().unwrap();
        banditalloc::stop_background();
    }
    1
}
