//! From return addresses to function names.
//!
//! The resolver has one lock for the whole process, which a forked child must not inherit held.

use crate::sync::lock::between_forks;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A function at an address. Inlining puts several there.
pub(super) struct Symbol {
    pub(super) name: String,
    pub(super) file: String,
    pub(super) line: u32,
}

impl Symbol {
    /// Whether it belongs to the allocator or to the standard library's way to it. A profile that
    /// began with these would charge everything to the same few functions.
    pub(super) fn is_plumbing(&self) -> bool {
        const CRATES: [&str; 6] = [
            "alloc",
            "backtrace",
            "banditalloc",
            "core",
            "hashbrown",
            "std",
        ];
        const FUNCTIONS: [&str; 2] = ["__rust", "_Unwind"];
        // In `<u8 as alloc::Trait>::method`, the first path tells whose code it is.
        let before_path = self.name.split("::").next().unwrap_or_default();
        let owner = before_path
            .rsplit(|c: char| !c.is_alphanumeric() && c != '_')
            .next();
        // Slim debug information gives an inlined function no path, but it does give its file.
        let file = Path::new(&self.file);
        self.name.contains("::") && owner.is_some_and(|owner| CRATES.contains(&owner))
            || FUNCTIONS.iter().any(|start| self.name.starts_with(start))
            || file.starts_with(concat!(env!("CARGO_MANIFEST_DIR"), "/src"))
            || file.starts_with("/rustc")
            || self.file.contains("/backtrace-0.")
    }
}

/// What readers are to leave out as plumbing, with all that it calls, once they have found the names.
/// Slim debug information gives those no path.
pub(super) const PLUMBING_PATTERN: &str = "(__rustc::)?__rust_(re)?alloc(_zeroed)?\
    |<?banditalloc::(checked|global|profile)::.*\
    |<?alloc::(alloc|raw_vec)::.*\
    |(allocate_sampled|resize_large|try_allocate_in|finish_grow|grow_one|do_reserve_and_handle)(<.*)?";

/// A closure's name tells at most which function it is in, so it also gets the place of the call.
/// Without debug information, the hash of its symbol has to do.
fn distinct_name(symbol: &backtrace::Symbol) -> Option<String> {
    let full = symbol.name()?;
    let name = format!("{full:#}");
    let is_bare = name.starts_with('{');
    if !is_bare && !name.ends_with("{{closure}}") {
        return Some(name);
    }
    let file = symbol.filename().and_then(Path::file_name);
    Some(match (file, symbol.lineno(), symbol.colno()) {
        (Some(file), Some(line), column) => {
            format!("{name}@{}:{line}:{}", file.display(), column.unwrap_or(0))
        }
        _ => full.to_string(),
    })
}

/// Has the resolver list the loaded files now. It does so once, at its first use of any kind.
pub(super) fn list_libraries() {
    static ARE_LISTED: AtomicBool = AtomicBool::new(false);
    if !ARE_LISTED.swap(true, Relaxed) {
        backtrace::clear_symbol_cache();
    }
}

/// Frees the debug information that was read, which can be larger than the heap being profiled.
pub(super) fn clear_cache() {
    between_forks(backtrace::clear_symbol_cache);
}

/// The functions at a return address, innermost first.
pub(super) fn resolve(address: usize) -> Vec<Symbol> {
    let mut symbols = Vec::new();
    let note = |symbol: &backtrace::Symbol| {
        symbols.extend(distinct_name(symbol).map(|name| Symbol {
            name,
            file: (symbol.filename()).map_or_else(String::new, |file| file.display().to_string()),
            line: symbol.lineno().unwrap_or(0),
        }));
    };
    between_forks(|| backtrace::resolve(std::ptr::without_provenance_mut(address), note));
    symbols
}
