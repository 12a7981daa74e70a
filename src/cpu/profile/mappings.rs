//! Where the program's code was loaded from. With that, `pprof` can name the addresses of a stripped
//! file from a copy that is not.

use std::ops::Range;

/// A file that was loaded.
pub(super) struct Object {
    /// From the start of its code in memory to the end.
    pub(super) code: Range<u64>,
    /// What the loader has added to the file's own addresses.
    pub(super) shift: u64,
    pub(super) path: String,
    /// In hexadecimal, or empty.
    pub(super) build_id: String,
}

#[cfg(not(all(native, target_os = "linux")))]
pub(super) fn objects() -> Vec<Object> {
    Vec::new()
}

/// The executable comes first.
#[cfg(all(native, target_os = "linux"))]
pub(super) fn objects() -> Vec<Object> {
    use core::ffi::{CStr, c_int, c_void};
    use core::{ptr, slice};

    /// # Safety
    /// `object` is the loader's, and `found` is a list of objects.
    #[allow(
        clippy::unnecessary_cast,
        reason = "the fields are as wide as pointers"
    )]
    unsafe extern "C" fn visit(
        object: *mut libc::dl_phdr_info,
        _: usize,
        found: *mut c_void,
    ) -> c_int {
        // SAFETY: the caller's promise. The object stays loaded during this call, with its name and
        // headers. Notes are read only where a readable segment has mapped them.
        unsafe {
            let (object, found) = (&*object, &mut *found.cast::<Vec<Object>>());
            if object.dlpi_phdr.is_null() {
                return 0;
            }
            let headers = slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into());
            let of_type = |kind: u32, flags: u32| {
                let wanted = (headers.iter())
                    .filter(move |header| header.p_type == kind && header.p_flags & flags == flags);
                wanted.map(|header| {
                    let start = object.dlpi_addr.wrapping_add(header.p_vaddr) as u64;
                    (start..start + header.p_memsz as u64, header)
                })
            };
            let build_id = of_type(libc::PT_NOTE, 0).find_map(|(notes, header)| {
                of_type(libc::PT_LOAD, libc::PF_R)
                    .find(|(loaded, _)| loaded.start <= notes.start && notes.end <= loaded.end)?;
                let start = ptr::with_exposed_provenance(notes.start as usize);
                let notes = slice::from_raw_parts(start, header.p_memsz as usize);
                build_id(notes, if header.p_align == 8 { 8 } else { 4 })
            });
            let path = match found.is_empty() || object.dlpi_name.is_null() {
                true => std::env::current_exe()
                    .unwrap_or_default()
                    .display()
                    .to_string(),
                false => CStr::from_ptr(object.dlpi_name).to_string_lossy().into(),
            };
            let runs = of_type(libc::PT_LOAD, libc::PF_X).map(|(run, _)| run);
            found.push(Object {
                code: (runs.reduce(|first, last| first.start..last.end)).unwrap_or_default(),
                shift: object.dlpi_addr as u64,
                path,
                build_id: build_id.unwrap_or_default(),
            });
        }
        0
    }

    let mut found = Vec::new();
    // SAFETY: `visit` gets what it expects.
    unsafe { libc::dl_iterate_phdr(Some(visit), ptr::from_mut(&mut found).cast()) };
    found
}

/// Each ELF note is the lengths of its owner's name and of its contents, its type, and then those two.
#[cfg(all(native, target_os = "linux"))]
fn build_id(mut notes: &[u8], align: usize) -> Option<String> {
    const BUILD_ID: usize = 3;
    loop {
        let header = notes.as_chunks().0.first_chunk()?;
        let [name_len, len, kind] = header.map(|word| u32::from_ne_bytes(word) as usize);
        let name = notes[size_of_val(header)..].get(..name_len)?;
        let start = (size_of_val(header) + name_len).next_multiple_of(align);
        let contents = notes.get(start..)?.get(..len)?;
        if kind == BUILD_ID && name == b"GNU\0" {
            return Some(contents.iter().map(|byte| format!("{byte:02x}")).collect());
        }
        notes = notes.get((start + len).next_multiple_of(align)..)?;
    }
}
