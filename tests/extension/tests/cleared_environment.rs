//! A process of its own, since it empties its environment. That looks much like the time before the
//! C library's constructor, when a library cannot pin itself.

#![cfg(target_os = "linux")]

use libloading::Library;
use std::{env, thread};

unsafe extern "C" {
    fn clearenv() -> i32;
}

#[test]
fn a_thread_may_exit_after_it_closes_the_library() {
    let path = env::current_exe()
        .unwrap()
        .with_file_name("libextension.so");
    // SAFETY: no other thread reads the environment, and the function has that type.
    let use_and_close = || unsafe {
        clearenv();
        let library = Library::new(path).unwrap();
        library.get::<extern "C" fn() -> bool>(b"work").unwrap()()
    };
    assert!(thread::spawn(use_and_close).join().unwrap());
}
