//! The checked mode: each fault ends its own child process, with one line.

use crate::probe::rerun_to_its_end;
use crate::support::{KIB, MIB};
use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::{env, thread};

crate::scenarios![
    it_can_be_turned_off_at_the_start after "export BANDITALLOC_CHECKED=off BANDITALLOC_PROFILE_INTERVAL=off",
    every_fault_is_named_with_its_address_and_size,
    commit_a_fault
];

/// Called directly, so that the compiler draws no conclusions from the misuse.
const HEAP: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

const SIZES: [usize; 5] = [5, 64, 4 * KIB, 100 * KIB + 1, 8 * MIB];

/// A name, the fault to report, and how to commit it on a live block.
type Fault = (&'static str, &'static str, unsafe fn(*mut u8, Layout));

fn announce(pointer: *mut u8) -> *mut u8 {
    println!("{pointer:p}");
    black_box(pointer)
}

fn free(block: *mut u8, size: usize, align: usize) {
    // SAFETY: none; the checked mode is to catch it.
    unsafe {
        HEAP.dealloc(
            black_box(block),
            Layout::from_size_align(size, align).unwrap(),
        )
    }
}

fn write(block: *mut u8, offset: usize, len: usize) {
    // SAFETY: none; the checked mode is to catch it.
    unsafe { black_box(block).add(offset).write_bytes(0, len) }
}

fn write_after_free(block: *mut u8, layout: Layout) {
    free(announce(block), layout.size(), 8);
    write(block, 4, 1);
}

const FAULTS: &[Fault] = &[
    ("twice", "double free", |block, layout| {
        free(announce(block), layout.size(), 8);
        free(block, layout.size(), 8);
    }),
    (
        "twice, after its quarantine",
        "double free",
        |block, layout| {
            free(announce(block), layout.size(), 8);
            banditalloc::verify().unwrap();
            free(block, layout.size(), 8);
        },
    ),
    ("twice, on two threads", "double free", |block, layout| {
        let block = std::sync::atomic::AtomicPtr::new(announce(block));
        let free = || {
            free(
                block.load(std::sync::atomic::Ordering::Relaxed),
                layout.size(),
                8,
            )
        };
        thread::scope(|scope| {
            scope.spawn(free).join().unwrap();
            free();
        });
    }),
    ("resized after its free", "double free", |block, layout| {
        free(announce(block), layout.size(), 8);
        // SAFETY: none.
        black_box(unsafe { HEAP.realloc(block, layout, 1) });
    }),
    ("one byte shorter", "wrong layout", |block, layout| {
        free(announce(block), layout.size() - 1, 8)
    }),
    ("far longer", "wrong layout", |block, layout| {
        free(announce(block), layout.size() + MIB, 8)
    }),
    ("less aligned", "wrong layout", |block, layout| {
        free(announce(block), layout.size(), 4)
    }),
    ("inside", "interior pointer", |block, layout| {
        free(
            announce(block.wrapping_add(layout.size() / 2)),
            layout.size(),
            8,
        );
    }),
    ("from the system", "foreign pointer", |_, layout| {
        // SAFETY: the layout is not empty.
        free(announce(unsafe { System.alloc(layout) }), layout.size(), 8);
    }),
    ("from the stack", "foreign pointer", |_, layout| {
        free(announce(&mut 0), layout.size(), 8)
    }),
    ("one byte over", "overrun", |block, layout| {
        write(announce(block), layout.size(), 1);
        free(block, layout.size(), 8);
    }),
    ("twelve bytes over", "overrun", |block, layout| {
        write(announce(block), layout.size(), 12);
        free(block, layout.size(), 8);
    }),
    (
        "stale, then more frees",
        "write after free",
        |block, layout| {
            write_after_free(block, layout);
            (0..1000).for_each(|n| drop(black_box(Box::new(n))));
            std::process::abort();
        },
    ),
    (
        "stale on a thread that only frees",
        "write after free",
        |block, layout| {
            let block = std::sync::atomic::AtomicPtr::new(announce(block));
            let others = Vec::from_iter((0..100).map(Box::new));
            let consume = move || {
                drop(black_box(others));
                let block = block.into_inner();
                free(block, layout.size(), 8);
                write(block, 4, 1);
            };
            thread::spawn(consume).join().unwrap();
            std::process::abort();
        },
    ),
    ("stale, then exit", "write after free", write_after_free),
    ("stale after growth", "write after free", |block, layout| {
        let size = if layout.size() > 32 * KIB {
            8
        } else {
            2 * layout.size() + 64
        };
        // SAFETY: the block is live.
        black_box(unsafe { HEAP.realloc(announce(block), layout, size) });
        write(block, 0, 1);
    }),
];

/// The child of the scenario below. Without its variables it commits none, and raises no alarm.
fn commit_a_fault() {
    let number = |name| {
        env::var(name)
            .ok()
            .map(|text| text.parse::<usize>().unwrap())
    };
    let layout = Layout::from_size_align(number("SIZE").unwrap_or(64), 8).unwrap();
    // SAFETY: the layout is not empty; the rest is wrong on purpose.
    unsafe {
        let block = HEAP.alloc(layout);
        write(block, 0, layout.size());
        match number("FAULT") {
            Some(index) => FAULTS[index].2(block, layout),
            None => HEAP.dealloc(block, layout),
        }
    }
    std::process::exit(0);
}

fn every_fault_is_named_with_its_address_and_size() {
    for (index, &(name, fault, _)) in FAULTS.iter().enumerate() {
        // The quarantine does not hold the largest size.
        for size in SIZES
            .into_iter()
            .filter(|&size| fault != "write after free" || size < 4 * MIB)
        {
            let (index, size) = (index.to_string(), size.to_string());
            let variables = [
                ("FAULT", &*index),
                ("SIZE", &size),
                ("BANDITALLOC_PROFILE_INTERVAL", "off"),
            ];
            let output = rerun_to_its_end("commit_a_fault", variables);
            let [address, line] =
                [&output.stdout, &output.stderr].map(|text| str::from_utf8(text).unwrap().trim());
            let expected = format!("banditalloc: {fault} at {address}, size {size}");
            let is_right = line.starts_with(&expected) && line.lines().count() == 1;
            assert!(
                is_right && !output.status.success(),
                "{name}: wanted {expected}, got {line}"
            );
        }
    }
}

fn it_can_be_turned_off_at_the_start() {
    let (layout, start) = (Layout::new::<[u8; 1024]>(), banditalloc::stats());
    // SAFETY: the layout is not empty, and the block is freed with it.
    unsafe {
        let block = HEAP.alloc(layout);
        let without_trailer = start.in_use_bytes + layout.size();
        assert_eq!(banditalloc::stats().in_use_bytes, without_trailer);
        HEAP.dealloc(block, layout);
        assert_eq!(HEAP.alloc(layout), block, "there is no quarantine");
    }
    // SAFETY: the block is live until it is freed.
    #[cfg(feature = "malloc")]
    unsafe {
        use banditalloc::malloc::{free, malloc, malloc_usable_size, realloc};
        let block = realloc(malloc(10), 1000);
        assert_eq!(malloc_usable_size(block), 1024);
        free(block);
    }
    crate::threads::mixed_load(1);
}
