//! The library is opened and closed at run time.

use libloading::Library;
use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::sync::Barrier;
use std::time::Duration;
use std::{env, fs, thread};

const MIB: usize = 1 << 20;

/// The loader takes each file for a library of its own.
fn open_copy(name: &str) -> Library {
    let test = env::current_exe().unwrap();
    let original = test.with_file_name(format!("{DLL_PREFIX}extension{DLL_SUFFIX}"));
    let copy = test.with_file_name(format!("copy-{name}{DLL_SUFFIX}"));
    fs::copy(original, &copy).unwrap();
    // SAFETY: its constructors are harmless.
    let library = unsafe { Library::new(&copy) }.unwrap();
    // Windows refuses, and the next run overwrites the file.
    _ = fs::remove_file(copy);
    library
}

fn leak(library: &Library, bytes: usize) -> usize {
    // SAFETY: that is the function's type.
    unsafe { library.get::<extern "C" fn(usize) -> usize>(b"leak") }.unwrap()(bytes)
}

fn work(library: &Library) -> bool {
    // SAFETY: that is the function's type.
    unsafe { library.get::<extern "C" fn() -> bool>(b"work") }.unwrap()()
}

#[test]
fn many_copies_load_and_have_separate_heaps() {
    let copies = Vec::from_iter((0..64).map(|number| open_copy(&number.to_string())));
    for round in 1..=2 {
        for (number, copy) in copies.iter().enumerate() {
            let mebibytes = 1 + number % 3;
            assert_eq!(leak(copy, mebibytes * MIB) / MIB, round * mebibytes);
        }
    }
}

#[test]
fn threads_may_exit_after_the_library_is_closed() {
    let library = open_copy("closed");
    // SAFETY: that is the function's type. It is called only while the library is open.
    let leak = *unsafe { library.get::<extern "C" fn(usize) -> usize>(b"leak") }.unwrap();
    let step = Barrier::new(5);
    thread::scope(|scope| {
        let threads = [(); 4].map(|()| {
            scope.spawn(|| {
                leak(100);
                step.wait();
                step.wait();
            })
        });
        step.wait();
        assert!(work(&library));
        library.close().unwrap();
        step.wait();
        // Unlike the end of the scope, this waits for their exit hooks.
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
    });
    // The background thread still owes a purge.
    thread::sleep(Duration::from_millis(1200));
}

/// Leaves free memory behind, and the background thread running.
fn grow(library: &Library) {
    // SAFETY: that is the function's type.
    unsafe { library.get::<extern "C" fn(usize)>(b"churn") }.unwrap()(32 * MIB);
    assert!(ask::<bool>(library, "has_thread"));
}

fn ask<T>(library: &Library, name: &str) -> T {
    // SAFETY: the callers name functions of that type.
    unsafe { library.get::<extern "C" fn() -> T>(name.as_bytes()) }.unwrap()()
}

/// The threads that remain may end unnoticed, and it would then keep the process alive.
#[test]
fn the_background_thread_ends_with_the_last_thread_that_the_library_knows() {
    let user = thread::spawn(|| {
        let library = open_copy("left");
        grow(&library);
        library
    });
    let library = user.join().unwrap();
    assert!(!ask::<bool>(&library, "has_thread"));
    assert!(ask::<usize>(&library, "resident") < 4 * MIB);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "only Linux has the constructor")]
fn the_background_thread_stays_for_the_thread_that_loaded_the_library() {
    let library = open_copy("kept");
    thread::scope(|scope| scope.spawn(|| grow(&library)).join().unwrap());
    assert!(ask::<bool>(&library, "has_thread"));
}

#[test]
#[cfg_attr(not(windows), ignore = "only Windows has it")]
fn dll_main_may_stop_the_background_thread() {
    let library = open_copy("main");
    // SAFETY: that is the function's type.
    let stop = unsafe { library.get::<extern "C" fn() -> bool>(b"stop_in_loader") }.unwrap();
    assert!(stop() && work(&library));
}
