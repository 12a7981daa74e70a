//! Assembles a heap's WGSL, and lists the dispatches of its passes.

use super::books::{ARMS, COUNTER_NAMES, COUNTERS, OUTCOMES};
use super::geometry::{Geometry, Kind};
use crate::gpu::kernels::{wgsl_constants, wgsl_storage};

/// The workgroup size of the passes. It covers every counter.
pub(super) const LANES: u32 = 64;
/// How many nodes a workgroup of the expiry pass looks at.
const EXPIRE_UNITS: u32 = 8192;
/// WebGPU's default limit on the workgroups along one side of a dispatch.
const MAX_WORKGROUPS: u32 = 65_535;

/// An entry point, and its number of workgroups.
pub(super) type Dispatch = (&'static str, u32);

macro_rules! shaders {
    ($($file:literal),+) => {
        concat!($(include_str!(concat!("../../../shaders/heap/", $file, ".wgsl"))),+)
    };
}

fn with_name(source: &str, name: &str) -> String {
    source
        .replace("heap_", &format!("{name}_"))
        .replace("HEAP_", &format!("{}_", name.to_uppercase()))
}

/// Handles and loads, given the expression that loads `heap_data[word]`.
fn reading(geometry: &Geometry, load: &str) -> String {
    let sizes = [
        ("UNITS", geometry.units),
        ("UNIT_WORDS", geometry.unit_bytes / 4),
        ("INDEX_BITS", geometry.index_bits()),
    ];
    wgsl_constants("HEAP", sizes)
        + &format!("fn heap_read(word: u32) -> u32 {{ return {load}; }}\n")
        + shaders!("read")
}

/// What a shader of any stage needs to read blocks, with every name under the prefix `name`.
pub(super) fn read_only(geometry: &Geometry, name: &str, group: u32, binding: u32) -> String {
    let data = format!("@group({group}) @binding({binding}) var<storage> heap_data: array<u32>;\n");
    with_name(&(data + &reading(geometry, "heap_data[word]")), name)
}

/// What a compute shader needs, with every name under the prefix `name`.
pub(super) fn library(geometry: &Geometry, name: &str, group: u32, binding: u32) -> String {
    let sizes = [
        ("MAX_UNITS", geometry.max_units),
        ("LISTS", geometry.lists),
        ("CLEAR_BUDGET", geometry.clear_budget),
        ("ARMS", ARMS as u32),
        ("COUNTERS", COUNTERS as u32),
    ];
    let books = match geometry.kind {
        Kind::Nodes { .. } => {
            wgsl_constants("HEAP", [("OUTCOMES", OUTCOMES as u32)]) + shaders!("nodes/lists")
        }
        Kind::Holes => {
            let sizes = [
                ("PAGES", geometry.pages()),
                ("FIRST_PAGE", geometry.first_page()),
                ("TREE_WORDS", geometry.tree_words()),
            ];
            wgsl_constants("HEAP", sizes) + shaders!("holes/books", "holes/state", "holes/claim")
        }
    };
    let counters = COUNTER_NAMES.iter().copied().zip(0..);
    let source = wgsl_constants("HEAP", sizes.into_iter().chain(counters))
        + &wgsl_storage(group, binding, "heap_data: array<atomic<u32>>")
        + &wgsl_storage(group, binding + 1, "heap_books: heap_Books")
        + &reading(geometry, "atomicLoad(&heap_data[word])")
        + shaders!("write", "api")
        + &books;
    with_name(&source, name)
}

/// The heap's own passes. `events` is the WGSL of the ring that hears of pressure, if any.
pub(super) fn passes(geometry: &Geometry, id: u32, events: Option<String>) -> String {
    let constants = [("ID", id), ("LANES", LANES), ("EXPIRE_UNITS", EXPIRE_UNITS)];
    let collect = match geometry.kind {
        Kind::Nodes { .. } => shaders!("round", "nodes/collect", "nodes/scrub"),
        Kind::Holes => shaders!("round", "holes/collect", "holes/scrub"),
    };
    let raise = match events {
        Some(ring) => ring + include_str!("../../../shaders/events/pressure.wgsl"),
        None => "fn raise_pressure(payload: vec4<u32>) {}\n".into(),
    };
    library(geometry, "heap", 0, 0) + &wgsl_constants("HEAP", constants) + collect + &raise
}

/// The kernel that carries out the host's calls, given the numbers of its actions.
pub(super) fn server(geometry: &Geometry, actions: [(&str, u32); 2]) -> String {
    library(geometry, "heap", 0, 0)
        + &wgsl_constants("HEAP", [("LANES", LANES)])
        + &wgsl_constants("CALL", actions)
        + shaders!("serve")
}

pub(super) fn collect_dispatches(geometry: &Geometry) -> Vec<Dispatch> {
    let lists = geometry.lists.div_ceil(LANES);
    if geometry.kind == Kind::Holes {
        let pages = geometry.pages().div_ceil(LANES);
        return vec![
            ("survey", pages.max(lists)),
            ("link", pages),
            ("publish", 1),
        ];
    }
    let mut dispatches = vec![("settle", lists), ("publish", 1), ("refill", lists)];
    if geometry.clear_budget != 0 {
        let shared = geometry.clear_budget.div_ceil(LANES).min(MAX_WORKGROUPS);
        dispatches.extend([
            ("scrub_lists", geometry.lists),
            ("scrub_shared", shared),
            ("close_scrub", 1),
        ]);
    }
    dispatches
}

pub(super) fn expire_dispatch(geometry: &Geometry) -> Dispatch {
    let workgroups = match geometry.kind {
        Kind::Nodes { .. } => geometry.units.div_ceil(EXPIRE_UNITS),
        Kind::Holes => geometry.pages().div_ceil(LANES),
    };
    ("expire", workgroups)
}

#[cfg(test)]
mod tests {
    use super::super::HeapConfig;
    use super::super::books::{Header, List, Ring};
    use super::super::host::ACTIONS;
    use super::*;
    use crate::gpu::layout_check::{assert_same_layout, event_wgsl, parse, wgsl_layout};

    #[test]
    fn rust_and_wgsl_lay_the_books_out_alike() {
        for config in [
            HeapConfig::new("a", 1),
            HeapConfig::new("a", 100_001).max_block(100).lists(3),
            HeapConfig::new("a", (4 << 30) - 16).clear_budget(1 << 20),
            HeapConfig::node_pool("a", 1, 1).lists(1),
            HeapConfig::node_pool("a", 64, 1 << 25).clear_budget(u64::MAX),
        ] {
            let geometry = Geometry::new(&config, u64::MAX).unwrap();
            parse(&server(&geometry, ACTIONS));
            parse(&read_only(&geometry, "other", 1, 2));
            let module = &parse(&passes(&geometry, 0, Some(event_wgsl(0, 2))));
            assert_same_layout! {
                module, "heap_Header", Header {
                    generation, pressure, high_water, bump_room, live, free_blocks, clear_budget,
                    main_hole, arm, cleared_slots, next_arm, expire_age, expire_before, totals,
                    trials, round
                }
            }
            let (last_opened, tail) = if geometry.kind == Kind::Holes {
                ("tree", "states")
            } else {
                assert_same_layout! { module, "heap_Ring", Ring { first, capacity, base, stock } }
                assert_same_layout! {
                    module, "heap_List", List { ring, taken, given, want, outcomes }
                }
                ("victim", "slots")
            };
            let (least_bytes, books) = wgsl_layout(module, "heap_Books");
            assert!(least_bytes as u64 <= geometry.books_bytes());
            for member in [
                (last_opened, geometry.opening_books().len() - 4),
                (tail, geometry.tail_offset() as usize),
            ] {
                assert!(books.contains(&member), "{member:?} in {books:?}");
            }
            let mut dispatches = collect_dispatches(&geometry);
            dispatches.push(expire_dispatch(&geometry));
            assert!(dispatches.iter().all(|run| run.1 <= MAX_WORKGROUPS));
        }
    }
}
