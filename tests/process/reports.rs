//! Failures are reported in full at the limit.

#![cfg_attr(not(target_os = "linux"), allow(unused))]

use crate::probe::{rerun, rerun_to_its_end};
use crate::support::{KIB, Stamped};
use std::backtrace::Backtrace;
use std::hint::black_box;

crate::scenarios![
    a_panic_prints_its_backtrace_and_unwinds,
    a_backtrace_is_taken_and_printed on Linux,
    a_refusal_prints_its_backtrace_and_aborts on Linux,
];

const AT_THE_LIMIT: [(&str, &str); 2] = [("BANDITALLOC_LIMIT", "16M"), ("RUST_BACKTRACE", "1")];

/// It allocates inside `dl_iterate_phdr`, and no walk of the stack gets past a frame of musl.
const IS_FIRST_BACKTRACE_LIMITED: bool = cfg!(target_env = "musl");

/// In the run that has a limit, takes all that it allows.
fn exhaust() -> Option<Vec<Stamped>> {
    banditalloc::config().limit?;
    let mut held = Vec::with_capacity(200_000);
    let sizes = banditalloc::stats().classes().to_vec();
    for size in sizes.iter().rev().map(|class| class.size) {
        held.extend(std::iter::from_fn(|| Stamped::try_new(size, 8, 1)));
    }
    std::mem::forget(sizes);
    Some(held)
}

fn a_panic_prints_its_backtrace_and_unwinds() {
    let Some(held) = exhaust() else {
        let report = rerun("a_panic_prints_its_backtrace_and_unwinds", AT_THE_LIMIT);
        return assert!(report.contains("with 7\nstack backtrace:"), "{report}");
    };
    let is_caught = std::panic::catch_unwind(|| panic!("with {}", black_box(7))).is_err();
    let is_limited = Stamped::try_new(64 * KIB, 8, 1).is_none();
    banditalloc::configure(|config| config.limit = None);
    assert!(is_caught && is_limited && !held.is_empty());
}

fn a_backtrace_is_taken_and_printed() {
    if IS_FIRST_BACKTRACE_LIMITED {
        black_box(Backtrace::force_capture().to_string());
    }
    let Some(_held) = exhaust() else {
        let report = rerun("a_backtrace_is_taken_and_printed", AT_THE_LIMIT);
        return assert_eq!(report.matches("a_backtrace_is").count(), 2, "{report}");
    };
    eprintln!(
        "{}{:?}",
        Backtrace::force_capture(),
        Backtrace::force_capture()
    );
    banditalloc::configure(|config| config.limit = None);
}

fn a_refusal_prints_its_backtrace_and_aborts() {
    let Some(_held) = exhaust() else {
        let output = rerun_to_its_end("a_refusal_prints_its_backtrace_and_aborts", AT_THE_LIMIT);
        let report = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code().is_none() && report.contains("of 65536 bytes failed"));
        let is_whole = report.contains("a_refusal_prints");
        return assert!(is_whole || IS_FIRST_BACKTRACE_LIMITED, "{report}");
    };
    black_box(vec![1u8; 64 * KIB]);
}
