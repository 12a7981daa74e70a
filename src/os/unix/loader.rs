//! Dealings with glibc's dynamic loader. musl and macOS need none: neither unloads this code.

use core::ffi::c_char;

unsafe extern "C" {
    static mut environ: *const *const c_char;
    static mut program_invocation_name: *const c_char;
}

/// The C library's own constructor sets both of these, though `clearenv` unsets the first again. Only
/// code that was loaded at start runs earlier.
fn is_before_libc() -> bool {
    // SAFETY: changing the environment while another thread reads it is unsafe in itself. The name
    // is always a string.
    unsafe { environ.is_null() && program_invocation_name.read() == 0 }
}

/// Keeps a shared library that holds this crate from being unloaded: the exit hooks of its threads
/// and the background thread would outlive their code.
#[used]
#[unsafe(link_section = ".init_array")]
static PIN: extern "C" fn() = {
    unsafe extern "C" {
        /// The linker puts this at the start of each executable and library.
        static __ehdr_start: u8;
    }

    extern "C" fn pin() {
        let header = &raw const __ehdr_start;
        // SAFETY: `Dl_info` is plain data, which `dladdr` fills in. `dlopen` loads nothing here.
        super::keeping_errno(|| unsafe {
            // The executable's program headers follow its own header.
            let program_headers = libc::getauxval(libc::AT_PHDR) as usize;
            let is_executable = program_headers.wrapping_sub(header.addr()) < 4096;
            let mut object: libc::Dl_info = core::mem::zeroed();
            if !is_executable && !is_before_libc() && libc::dladdr(header.cast(), &mut object) != 0
            {
                let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
                libc::dlopen(object.dli_fname, flags);
            }
        });
    }
    pin
};

/// A variable's value while `getenv` does not work yet, as when `malloc` is first called.
#[cfg(feature = "malloc")]
pub(super) fn early_variable(name: &core::ffi::CStr) -> Option<*mut c_char> {
    unsafe extern "C" {
        /// Points to the count of arguments, which the arguments and the environment follow.
        static __libc_stack_end: *const usize;
    }

    // The loader's start-up code differs between processors, and only these two were tried.
    let is_laid_out_so = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
    (is_laid_out_so && is_before_libc()).then_some(())?;
    // SAFETY: the kernel ends both lists with null, and each string with a zero.
    unsafe {
        let words = __libc_stack_end.add(1).cast::<*mut c_char>();
        let mut entries = (0..).map(|index| *words.add(index));
        entries.find(|argument| argument.is_null());
        let mut entries = entries.take_while(|entry| !entry.is_null());
        entries.find_map(|entry| {
            let text = core::ffi::CStr::from_ptr(entry).to_bytes();
            let rest = text.strip_prefix(name.to_bytes())?;
            rest.starts_with(b"=")
                .then(|| entry.add(name.count_bytes() + 1))
        })
    }
}
