//! Imports point one way, so that no learning or metrics code can reach the fast paths.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Each part of the crate, and the parts that it may name. They all come later in the list.
const PARTS: &[(&str, &str)] = &[
    ("mcts", "gpu"),
    ("gpu", "ring learn size_class"),
    ("tasks", "ring sync os"),
    ("ring", "sync os"),
    ("cpu", "learn size_class sync os"),
    ("learn", "size_class sync"),
    ("size_class", ""),
    ("sync", "os"),
    ("os", ""),
];

/// The same for the layers of `cpu`, which must also list `learn` to name it.
const LAYERS: &[(&str, &str)] = &[
    ("allocator_api", "global heap"),
    ("global", "checked profile fast_path"),
    ("forwarding", ""),
    (
        "malloc",
        "control checked slow_path life cache heap reporting",
    ),
    (
        "control",
        "checked profile alarm life stats background refill config heap",
    ),
    ("checked", "profile fast_path life config heap"),
    (
        "profile",
        "fast_path slow_path alarm life background config heap",
    ),
    ("fast_path", "slow_path cache"),
    (
        "slow_path",
        "alarm life background refill config heap reporting",
    ),
    ("alarm", "life stats config heap"),
    ("life", "stats background refill config heap learn"),
    ("stats", "background refill config heap learn"),
    ("background", "refill config heap learn"),
    ("refill", "cache heap learn"),
    ("cache", ""),
    ("config", "learn"),
    ("heap", ""),
    ("reporting", ""),
];

type Module = Vec<String>;
type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// Each file's code by its module, without comments, tests and re-exports.
fn read_sources(path: &Path, module: Module, sources: &mut BTreeMap<Module, String>) {
    for entry in fs::read_dir(path).unwrap() {
        let path = entry.unwrap().path();
        let (name, mut module) = (path.file_stem().unwrap().to_str().unwrap(), module.clone());
        module.extend((!["mod", "lib"].contains(&name)).then(|| name.to_owned()));
        if name.ends_with("tests") {
        } else if path.is_dir() {
            read_sources(&path, module, sources);
        } else {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|line| !line.ends_with("tests {"));
            let code = String::from_iter(
                lines
                    .map(|line| line.split("//").next().unwrap())
                    .map(|line| format!("{line} ")),
            );
            let is_reexport = |item: &&str| {
                [" pub use ", ") use "]
                    .iter()
                    .any(|start| item.contains(start))
            };
            sources.insert(
                module,
                code.split_inclusive(';')
                    .filter(|item| !is_reexport(item))
                    .collect(),
            );
        }
    }
}

/// Reads one path, which may branch in braces, and returns what follows it.
fn read_paths<'a>(text: &'a str, mut path: Module, paths: &mut Vec<Module>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        loop {
            rest = read_paths(rest, path.clone(), paths);
            let (end, after) = rest[rest.find([',', '}']).unwrap()..].split_at(1);
            match end {
                "}" => return after,
                _ if after.trim_start().starts_with('}') => return &after.trim_start()[1..],
                _ => rest = after,
            }
        }
    }
    let is_name = |c: char| c.is_alphanumeric() || c == '_';
    let (name, rest) = text.split_at(text.find(|c| !is_name(c)).unwrap_or(text.len()));
    match name {
        "crate" => path.clear(),
        "super" => _ = path.pop(),
        _ => path.push(name.to_owned()),
    }
    match rest.strip_prefix("::") {
        Some(rest) => read_paths(rest, path, paths),
        None => (paths.push(path), rest).1,
    }
}

/// For each file, the other files that it names.
fn imports(sources: &BTreeMap<Module, String>) -> Imports {
    let of_file = |(module, code): (&Module, &String)| {
        let mut paths = Vec::new();
        let starts = ["crate::", "super::"]
            .into_iter()
            .flat_map(|start| code.match_indices(start));
        // A macro's `$crate` is used from outside.
        for (at, _) in starts.filter(|&(at, _)| !code[..at].ends_with([':', '$'])) {
            read_paths(&code[at..], module.clone(), &mut paths);
        }
        for (at, _) in code.match_indices(" use ") {
            read_paths(&code[at + 5..], module.clone(), &mut paths);
        }
        let file_of = |mut path: Module| {
            while !sources.contains_key(&path) {
                path.pop();
            }
            Some(path).filter(|file| file != module)
        };
        (
            module.clone(),
            paths.into_iter().filter_map(file_of).collect(),
        )
    };
    sources.iter().map(of_file).collect()
}

fn imports_of_the_crate() -> Imports {
    let mut sources = BTreeMap::new();
    read_sources(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        Vec::new(),
        &mut sources,
    );
    imports(&sources)
}

/// The files that are left once all that import nothing, or that nothing imports, are taken away.
fn circles(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        imports.retain(|file, named| {
            named.retain(|other| before.contains_key(other));
            !named.is_empty() && before.values().any(|named| named.contains(file))
        });
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn the_checker_finds_a_circle_through_any_form_of_path() {
    let sources = [
        ("", ""),
        ("a", " use b::X; use std::fmt;"),
        ("a b", " use crate::{d, a::{c::Y, self},};"),
        ("a c", " super::super::a::f();"),
        ("d", ""),
    ];
    let module = |name: &str| Vec::from_iter(name.split_whitespace().map(String::from));
    let imports = imports(
        &sources
            .map(|(name, code)| (module(name), code.to_owned()))
            .into(),
    );
    assert_eq!(
        imports[&module("a b")],
        ["a", "a c", "d"].map(module).into()
    );
    assert!(
        circles(imports)
            .into_keys()
            .eq(["a", "a b", "a c"].map(module))
    );
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let circles = circles(imports_of_the_crate());
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn imports_follow_the_layers() {
    let allowed = |table: &[(&str, &str)], from: &str, to: &str| {
        let row = table
            .iter()
            .position(|row| row.0 == from)
            .unwrap_or_else(|| panic!("{from} is not listed"));
        let names = Vec::from_iter(table[row].1.split(' '));
        assert!(
            !table[..row].iter().any(|upper| names.contains(&upper.0)),
            "{from} looks up"
        );
        from == to || names.contains(&to)
    };
    let mut faults = Vec::new();
    for (file, named) in imports_of_the_crate() {
        for other in named {
            let [from, to] =
                [&file, &other].map(|module| Vec::from_iter(module.iter().map(String::as_str)));
            let is_allowed = match (&from[..], &to[..]) {
                (["cpu", from, ..], ["cpu", to, ..] | [to @ "learn", ..]) => {
                    allowed(LAYERS, from, to)
                }
                ([from, ..], [to, ..]) => allowed(PARTS, from, to),
                // The root and the root of `cpu` only gather what lies below them.
                (from, _) => from.is_empty(),
            };
            faults.extend(
                (!is_allowed).then(|| format!("{} imports {}", from.join("::"), to.join("::"))),
            );
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
