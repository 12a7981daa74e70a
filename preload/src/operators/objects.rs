//! The loaded program and libraries, and the symbols that they define.
//!
//! This reads their tables itself, because it must work when memory has run out. `dlsym` needs a
//! handle, and a `dlopen` that cannot allocate leaves glibc unable to bind to that library again.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ops::Range;
use core::{ptr, slice};
use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};

const DT_NEEDED: u64 = 1;
const DT_HASH: u64 = 4;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_SONAME: u64 = 14;
const DT_GNU_HASH: u64 = 0x6fff_fef5;
const SHN_UNDEF: u16 = 0;

pub fn is_ours(function: *const ()) -> bool {
    // The linker puts these at the start of this library and at the end of its code.
    unsafe extern "C" {
        static __ehdr_start: u8;
        static _etext: u8;
    }
    (&raw const __ehdr_start..&raw const _etext).contains(&function.cast())
}

/// Visits the objects in the order of loading, which for those of start-up is that of searching.
/// None is unloaded meanwhile. Visits may nest.
pub fn find_map<T>(mut visit: impl FnMut(&Object) -> Option<T>) -> Option<T> {
    type Step<'a> = &'a mut dyn FnMut(&Object) -> bool;
    /// # Safety
    /// `info` is the loader's, and `step` points to a `Step`.
    unsafe extern "C" fn each(info: *mut dl_phdr_info, _: usize, step: *mut c_void) -> c_int {
        // SAFETY: the caller's promise.
        unsafe { (*step.cast::<Step>())(&Object(&*info)).into() }
    }
    let mut found = None;
    let mut step: Step = &mut |object| {
        found = visit(object);
        found.is_some()
    };
    // SAFETY: the loader passes `step` on to `each`.
    unsafe { libc::dl_iterate_phdr(Some(each), (&raw mut step).cast()) };
    found
}

/// An object that is mapped, with the tables that the loader itself relies on.
pub struct Object<'a>(&'a dl_phdr_info);

impl Object<'_> {
    pub fn is_us(&self) -> bool {
        self.contains(is_ours as *const ())
    }

    pub fn contains(&self, address: *const ()) -> bool {
        let offset = (address.addr() as u64).wrapping_sub(self.0.dlpi_addr);
        (self.segments(libc::PT_LOAD)).any(|it| offset.wrapping_sub(it.p_vaddr) < it.p_memsz)
    }

    /// The libraries that it was linked with.
    pub fn needed(&self) -> impl Iterator<Item = &CStr> {
        // SAFETY: these entries are offsets of strings.
        (self.entries(DT_NEEDED)).filter_map(|offset| unsafe { self.string(offset) })
    }

    /// Whether this is the library that others need under that name.
    pub fn is_named(&self, name: &CStr) -> bool {
        // SAFETY: that entry is the offset of a string, and every object has a terminated path.
        unsafe {
            match self.entries(DT_SONAME).next() {
                Some(offset) => self.string(offset) == Some(name),
                None => (CStr::from_ptr(self.0.dlpi_name).to_bytes()).ends_with(name.to_bytes()),
            }
        }
    }

    /// The address of a symbol that this object defines and exports.
    pub fn definition(&self, name: &CStr) -> Option<*const ()> {
        let symbols = self.table::<Elf64_Sym>(DT_SYMTAB)?;
        // SAFETY: the hash tables give indices of symbols, whose names are offsets of strings.
        unsafe {
            (self.candidates(name)?.map(|index| &*symbols.add(index)))
                .find(|it| it.st_shndx != SHN_UNDEF && self.string(it.st_name.into()) == Some(name))
                .map(|it| self.at(it.st_value))
        }
    }

    /// The indices of the symbols that might have this name.
    fn candidates(&self, name: &CStr) -> Option<Range<usize>> {
        // SAFETY: each table is read within the bounds that its header and its chains give.
        unsafe {
            let Some(table) = self.table::<u32>(DT_GNU_HASH) else {
                // The older table is rare, and its second word counts the symbols.
                return Some(0..*self.table::<u32>(DT_HASH)?.add(1) as usize);
            };
            // After the header come a filter of 64-bit words, the first symbol of each bucket, and
            // a word for each hashed symbol, which is odd at the end of a bucket.
            let [count, unhashed, filter, _] = table.cast::<[u32; 4]>().read().map(|n| n as usize);
            let buckets = table.add(4 + 2 * filter);
            let step = |hash: u32, &byte: &u8| hash.wrapping_mul(33).wrapping_add(byte.into());
            let hash = name.to_bytes().iter().fold(5381, step) as usize;
            let first = *buckets.add(hash.checked_rem(count)?) as usize;
            if first == 0 {
                return None;
            }
            let last = (first..).find(|index| *buckets.add(count + index - unhashed) & 1 == 1)?;
            Some(first..last + 1)
        }
    }

    /// # Safety
    /// A string starts at that offset in the string table.
    unsafe fn string(&self, offset: u64) -> Option<&CStr> {
        let strings = self.table::<c_char>(DT_STRTAB)?;
        // SAFETY: the caller's promise.
        Some(unsafe { CStr::from_ptr(strings.add(offset as usize)) })
    }

    fn table<T>(&self, tag: u64) -> Option<*const T> {
        // The loader turns these offsets into addresses, unless the section is read-only.
        let value = self.entries(tag).next()?;
        let address = ptr::with_exposed_provenance::<()>(value as usize);
        Some(match self.contains(address) {
            true => address.cast(),
            false => self.at(value),
        })
    }

    /// The values that the dynamic section has under a tag.
    fn entries(&self, tag: u64) -> impl Iterator<Item = u64> {
        let all = self.segments(libc::PT_DYNAMIC).flat_map(|segment| {
            let count = segment.p_memsz as usize / size_of::<[u64; 2]>();
            // SAFETY: the segment is mapped, and holds pairs of a tag and a value.
            unsafe { slice::from_raw_parts(self.at::<[u64; 2]>(segment.p_vaddr), count) }
        });
        (all.take_while(|entry| entry[0] != 0))
            .filter_map(move |entry| (entry[0] == tag).then_some(entry[1]))
    }

    fn segments(&self, kind: u32) -> impl Iterator<Item = &Elf64_Phdr> {
        // SAFETY: the loader lists that many headers.
        let all = unsafe { slice::from_raw_parts(self.0.dlpi_phdr, self.0.dlpi_phnum.into()) };
        all.iter().filter(move |segment| segment.p_type == kind)
    }

    fn at<T>(&self, offset: u64) -> *const T {
        ptr::with_exposed_provenance(self.0.dlpi_addr.wrapping_add(offset) as usize)
    }
}
