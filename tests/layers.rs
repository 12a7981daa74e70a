//! Imports point one way, so that no learning or metrics code can reach the fast paths.

use std::fs;
use std::path::{Path, PathBuf};

/// Each module, and the modules that it may name. They all come later in the list.
const LAYERS: &[(&str, &str)] = &[
    ("global", "checked fast_path profile"),
    (
        "malloc",
        "cache checked heap life os purge reporting size_class slow_path zeros",
    ),
    (
        "control",
        "alarm background checked config heap life profile refill stats",
    ),
    (
        "checked",
        "config fast_path heap life os profile size_class",
    ),
    (
        "profile",
        "alarm config fast_path heap life lock os size_class slow_path sync",
    ),
    ("fast_path", "cache size_class slow_path zeros"),
    (
        "slow_path",
        "alarm background config heap life refill reporting size_class zeros",
    ),
    ("alarm", "config heap life lock os stats"),
    ("life", "background config heap learn lock os refill stats"),
    ("stats", "background config heap learn os refill size_class"),
    ("background", "config heap learn lock os refill sync"),
    ("refill", "cache heap learn lock os size_class sync"),
    ("cache", "os prefetch size_class sync"),
    ("config", "learn lock os"),
    ("learn", "lock size_class sync"),
    ("heap", "fit lock os prefetch size_class sync zeros"),
    ("reporting", "os"),
    ("lock", "os sync"),
    ("sync", "os"),
    ("os", "zeros"),
    ("zeros", ""),
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

/// The first segment of each path that starts with `crate::`, outside comments.
fn imports(source: &str) -> Vec<String> {
    let lines = source
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"));
    let code = String::from_iter(lines);
    let paths = code
        .split("crate::")
        .skip(1)
        .flat_map(|rest| match rest.strip_prefix('{') {
            Some(group) => group.split('}').next().unwrap().split(',').collect(),
            None => vec![rest],
        });
    let is_name = |c: &char| c.is_alphanumeric() || *c == '_';
    paths
        .map(|path| path.trim().chars().take_while(is_name).collect())
        .collect()
}

#[test]
fn imports_follow_the_layers() {
    assert_eq!(
        imports("use crate::{a, b_c::D};\n// crate::e\ncrate::f::g()"),
        ["a", "b_c", "f"]
    );
    for (depth, (module, allowed)) in LAYERS.iter().enumerate() {
        let allowed = Vec::from_iter(allowed.split(' '));
        let is_allowed = |(upper, _): &(&str, _)| allowed.contains(upper);
        assert!(!LAYERS[..depth].iter().any(is_allowed), "{module} looks up");
        for file in sources(
            &Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("src")
                .join(module),
        ) {
            for import in imports(&fs::read_to_string(&file).unwrap()) {
                // Exported macros are named from the root.
                let is_allowed =
                    import == *module || import.starts_with("__") || allowed.contains(&&*import);
                assert!(is_allowed, "{} imports {import}", file.display());
            }
        }
    }
}
