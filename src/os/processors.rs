//! How many processors the process may use.

/// On Linux the standard library would allocate to find out.
pub(crate) fn processors() -> usize {
    cfg_select! {
        all(native, target_os = "linux") => {
            let mut mask = [0u64; 64];
            // SAFETY: the mask is writable for that length, and `errno` is this thread's.
            unsafe {
                let errno = libc::__errno_location().read();
                libc::syscall(libc::SYS_sched_getaffinity, 0, size_of_val(&mask), mask.as_mut_ptr());
                libc::__errno_location().write(errno);
            }
            mask.iter().map(|word| word.count_ones() as usize).sum()
        }
        _ => { std::thread::available_parallelism().map_or(1, usize::from) }
    }
}
