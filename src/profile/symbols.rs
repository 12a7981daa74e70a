//! From return addresses to function names.

use std::path::Path;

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

/// The functions at a return address, innermost first. Without a name, the address stands for one.
pub(super) fn resolve(address: usize) -> Vec<Symbol> {
    let mut symbols = Vec::new();
    backtrace::resolve(std::ptr::without_provenance_mut(address), |symbol| {
        symbols.extend(symbol.name().map(|name| Symbol {
            name: format!("{name:#}"),
            file: (symbol.filename()).map_or_else(String::new, |file| file.display().to_string()),
            line: symbol.lineno().unwrap_or(0),
        }));
    });
    if symbols.is_empty() {
        symbols.push(Symbol {
            name: format!("{address:#x}"),
            file: String::new(),
            line: 0,
        });
    }
    symbols
}
