//! Lists the environment without the global allocator.

/// Calls `visit` with the name of each environment variable.
pub(crate) fn for_each_variable(mut visit: impl FnMut(&[u8])) {
    for_each_entry(|entry| {
        entry
            .split(|&byte| byte == b'=')
            .take(1)
            .for_each(&mut visit)
    });
}

#[cfg(all(native, unix))]
fn for_each_entry(mut visit: impl FnMut(&[u8])) {
    // SAFETY: the list is null or ends with null, and each string ends with a zero. Changing the
    // environment while another thread reads it is unsafe in itself.
    unsafe {
        let mut entry = super::environment();
        while !entry.is_null() && !entry.read().is_null() {
            visit(core::ffi::CStr::from_ptr(entry.read()).to_bytes());
            entry = entry.add(1);
        }
    }
}

#[cfg(all(native, windows))]
fn for_each_entry(mut visit: impl FnMut(&[u8])) {
    use windows_sys::Win32::System::Environment::{FreeEnvironmentStringsA, GetEnvironmentStrings};
    // SAFETY: the copy is ours until it is freed. It is strings in a row, and the last is empty.
    super::platform::keeping_last_error(|| unsafe {
        let copy = GetEnvironmentStrings();
        if copy.is_null() {
            return;
        }
        let mut entry = copy;
        while entry.read() != 0 {
            let text = core::ffi::CStr::from_ptr(entry.cast()).to_bytes();
            visit(text);
            entry = entry.add(text.len() + 1);
        }
        FreeEnvironmentStringsA(copy);
    });
}

#[cfg(not(native))]
fn for_each_entry(_: impl FnMut(&[u8])) {}
