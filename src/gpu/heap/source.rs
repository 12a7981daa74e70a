//! Assembles a heap's WGSL.

use super::books::{ARMS, COUNTER_NAMES, COUNTERS, OUTCOMES};
use super::geometry::{Geometry, SPARE_PARTS};
use crate::gpu::kernels::{wgsl_constants, wgsl_storage};

/// The workgroup size of the collect pass. It covers every class and every counter.
pub(super) const LANES: u32 = 64;
/// How many units a workgroup of the expiry pass looks at.
pub(super) const EXPIRE_UNITS: u32 = 1024;

const LIBRARY: [&str; 4] = [
    include_str!("../../../shaders/heap/state.wgsl"),
    include_str!("../../../shaders/heap/alloc.wgsl"),
    include_str!("../../../shaders/heap/free.wgsl"),
    include_str!("../../../shaders/heap/access.wgsl"),
];
const PASSES: [&str; 3] = [
    include_str!("../../../shaders/heap/collect.wgsl"),
    include_str!("../../../shaders/heap/publish.wgsl"),
    include_str!("../../../shaders/heap/sweep.wgsl"),
];

/// What a user's shader needs, with every name under the prefix `name`.
pub(super) fn library(geometry: &Geometry, name: &str, group: u32, binding: u32) -> String {
    let sizes = [
        ("UNITS", geometry.units),
        ("UNIT_WORDS", geometry.unit_bytes / 4),
        ("MAX_UNITS", geometry.max_units()),
        ("CLASSES", geometry.classes.len() as u32),
        ("LISTS", geometry.lists),
        ("PAGES", geometry.pages()),
        ("PAGE_UNITS", geometry.page_units),
        ("INDEX_BITS", geometry.index_bits()),
        ("ARMS", ARMS as u32),
        ("OUTCOMES", OUTCOMES as u32),
        ("COUNTERS", COUNTERS as u32),
    ];
    let counters = COUNTER_NAMES.iter().copied().zip(0..);
    let source = wgsl_constants("HEAP", sizes.into_iter().chain(counters))
        + &wgsl_storage(group, binding, "heap_data: array<atomic<u32>>")
        + &wgsl_storage(group, binding + 1, "heap_books: heap_Books")
        + &LIBRARY.concat();
    source
        .replace("heap_", &format!("{name}_"))
        .replace("HEAP_", &format!("{}_", name.to_uppercase()))
}

/// The heap's own passes. `events` is the WGSL of the ring that hears of pressure, if any.
pub(super) fn passes(geometry: &Geometry, id: u32, events: Option<String>) -> String {
    let constants = [
        ("ID", id),
        ("LANES", LANES),
        ("ROWS", geometry.rows()),
        ("EXPIRE_UNITS", EXPIRE_UNITS),
        ("FIRST_SHARED_SLOT", geometry.first_shared_slot()),
        ("OWN_SLOTS", geometry.own_slots()),
        ("SPARE_PARTS", SPARE_PARTS),
        ("PART_SLOTS", geometry.part_slots()),
    ];
    let raise = events
        .as_ref()
        .map(|_| "event_log(EVENT_PRESSURE, payload);");
    let raise = raise.unwrap_or_default();
    library(geometry, "heap", 0, 0)
        + &wgsl_constants("HEAP", constants)
        + &PASSES.concat()
        + &events.unwrap_or_default()
        + &format!("fn raise_pressure(payload: vec4<u32>) {{ {raise} }}\n")
}

#[cfg(test)]
mod tests {
    use super::super::HeapConfig;
    use super::super::books::{ClassRecord, Header, List, Ring};
    use super::*;
    use crate::gpu::layout_check::{assert_same_layout, parse, wgsl_layout};

    #[test]
    fn rust_and_wgsl_lay_the_books_out_alike() {
        for config in [
            HeapConfig::new("a", 1),
            HeapConfig::new("a", 100_001).max_block(100).lists(3),
            HeapConfig::new("a", 128 << 20),
            HeapConfig::node_pool("a", 64, 1 << 21),
        ] {
            let geometry = Geometry::new(&config, &wgpu::Limits::default()).unwrap();
            assert!(geometry.classes.len().max(COUNTERS) <= LANES as usize);
            let module = &parse(&passes(&geometry, 0, None));
            assert_same_layout! { module, "heap_Ring", Ring { first, capacity, base, stock } }
            assert_same_layout! { module, "heap_List", List { ring, taken, given, want, outcomes } }
            assert_same_layout! {
                module, "heap_Class", ClassRecord { units, demand, recent, quota, victim }
            }
            assert_same_layout! {
                module, "heap_Header", Header {
                    generation, arm, pressure, sweeping, next_arm, sweep_forced, expire_age,
                    expire_before, high_water, live, listed, loose, unlisted, free_floor,
                    bump_room, totals, trials, round
                }
            }
            let (_, books) = wgsl_layout(module, "heap_Books");
            for member in [
                ("header", geometry.header_offset() as usize),
                ("pages", geometry.opening_books().len()),
                ("slots", geometry.slots_offset() as usize),
            ] {
                assert!(books.contains(&member), "{member:?} in {books:?}");
            }
        }
    }
}
