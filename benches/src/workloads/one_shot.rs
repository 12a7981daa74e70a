//! Jobs that build one large structure on a cold heap, so that page faults decide their time.
//! Doing one again would find the heap warm, so the scale does not apply.

use super::{Job, seeded};
use serde_json::Value;
use std::collections::HashMap;

const ENTRIES: u64 = 1_000_000;

/// How many values there are in `value`, itself included.
pub fn count_values(value: &Value) -> u64 {
    1 + match value {
        Value::Array(items) => items.iter().map(count_values).sum(),
        Value::Object(members) => members.values().map(count_values).sum(),
        _ => 0,
    }
}

/// Parses the input into a `Value`, walks it and drops it.
pub fn parse_document(job: &Job) -> u64 {
    count_values(&serde_json::from_str(job.input).expect("the input is JSON"))
}

/// Inserts a million `String` keys into a `HashMap` that starts empty.
pub fn fill_table(_: &Job) -> u64 {
    let mut rng = seeded(0);
    let mut table = HashMap::new();
    for number in 0..ENTRIES {
        table.insert(format!("session:{:016x}", rng.u64(..)), number);
    }
    table.values().sum()
}
