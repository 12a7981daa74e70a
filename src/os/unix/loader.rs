//! Dealings with glibc's dynamic loader. musl and macOS need none: neither unloads this code.

use core::ffi::{c_char, c_int};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
#[cfg(target_pointer_width = "32")]
use libc::{Elf32_Ehdr as Header, Elf32_Phdr as Segment};
#[cfg(target_pointer_width = "64")]
use libc::{Elf64_Ehdr as Header, Elf64_Phdr as Segment};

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

/// The loader's own variables.
fn loader_data() -> Option<&'static [AtomicU32]> {
    /// `struct r_debug` of `<link.h>`.
    #[repr(C)]
    struct ForDebuggers {
        version: c_int,
        objects: *const u8,
        breakpoint: usize,
        state: c_int,
        loader: *const u8,
    }
    unsafe extern "C" {
        static mut _r_debug: ForDebuggers;
    }
    // SAFETY: the address is set once, before any other code runs. The loader's headers and
    // segments stay mapped, at their offsets from it.
    unsafe {
        let base = Some(_r_debug.loader).filter(|base| !base.is_null())?;
        let header = base.cast::<Header>().read();
        let segments = base.add(header.e_phoff as usize).cast::<Segment>();
        let segments = core::slice::from_raw_parts(segments, header.e_phnum.into());
        let is_data = |s: &&Segment| s.p_type == libc::PT_LOAD && s.p_flags & libc::PF_W != 0;
        let data = segments.iter().rfind(is_data)?;
        let start = base.add(data.p_vaddr as usize).cast::<AtomicU32>();
        // A loader that was prelinked has other offsets.
        let is_plain = start.is_aligned() && segments.first()?.p_vaddr == 0;
        is_plain.then(|| core::slice::from_raw_parts(start, data.p_memsz as usize / 4))
    }
}

/// Whether this thread is inside `dlopen`, `dlclose` or `dl_iterate_phdr`, or the C library is not set
/// up. `pthread_create` would find the tables of thread-local storage half updated, or take the
/// loader's locks out of order.
///
/// No interface tells, and the locks lie elsewhere in each version. But they are recursive mutexes,
/// whose layout is fixed: the state, the depth, the owner, one user and the kind. So this looks for
/// one that the thread owns. A false match would only put the start off.
pub(super) fn is_at_work_here() -> bool {
    let thread = super::system::task_id() as u32;
    let is_owned = |words: &[AtomicU32]| {
        let words: [u32; 6] = core::array::from_fn(|index| words[index].load(Relaxed));
        matches!(words, [1 | 2, (1..), owner, 1, 1, 0] if owner == thread)
    };
    is_before_libc() || loader_data().is_some_and(|data| data.windows(6).any(is_owned))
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

/// The environment while `getenv` does not work yet, as when `malloc` is first called.
#[cfg(feature = "malloc")]
pub(super) fn early_environment() -> Option<*const *const c_char> {
    unsafe extern "C" {
        /// Points to the count of arguments, which the arguments and the environment follow.
        static __libc_stack_end: *const usize;
    }

    // The loader's start-up code differs between processors, and only these two were tried.
    let is_laid_out_so = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
    (is_laid_out_so && is_before_libc()).then_some(())?;
    // SAFETY: the kernel ends the arguments with null.
    unsafe {
        let arguments = __libc_stack_end.add(1).cast::<*const c_char>();
        let mut words = (0..).map(|index| arguments.add(index));
        Some(words.find(|word| word.read().is_null())?.add(1))
    }
}

/// A variable's value in the [`early_environment`].
#[cfg(feature = "malloc")]
pub(super) fn early_variable(name: &core::ffi::CStr) -> Option<*mut c_char> {
    let list = early_environment()?;
    // SAFETY: the kernel ends the list with null, and each string with a zero.
    unsafe {
        let entries = (0..).map(|index| list.add(index).read());
        let mut entries = entries.take_while(|entry| !entry.is_null());
        entries.find_map(|entry| {
            let text = core::ffi::CStr::from_ptr(entry).to_bytes();
            let rest = text.strip_prefix(name.to_bytes())?;
            rest.starts_with(b"=")
                .then(|| entry.add(name.count_bytes() + 1).cast_mut())
        })
    }
}
