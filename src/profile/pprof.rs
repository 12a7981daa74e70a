//! The pprof format: the messages of its `profile.proto` that a heap profile needs.

use super::sites::Site;
use super::symbols::{self, Symbol};
use flate2::{Compression, write::GzEncoder};
use prost::Message;
use std::collections::HashMap;
use std::io::{self, Write};
use std::time::SystemTime;

/// The names that tools know from Go's heap profiles, in the order of [`Site::counts`].
const SAMPLE_TYPES: [(&str, &str); 4] = [
    ("alloc_objects", "count"),
    ("alloc_space", "bytes"),
    ("inuse_objects", "count"),
    ("inuse_space", "bytes"),
];

/// Text is an index into `strings`. The id of a location or function is its index plus one.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, tag = "9")]
    time_nanos: u64,
    #[prost(message, tag = "11")]
    period_type: Option<ValueType>,
    #[prost(uint64, tag = "12")]
    period: u64,
}

#[derive(Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    name: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    values: Vec<u64>,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function: u64,
    #[prost(uint64, tag = "2")]
    line: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
    #[prost(uint64, tag = "4")]
    file: u64,
}

#[derive(Default)]
struct Builder {
    profile: Profile,
    strings: HashMap<String, u64>,
    functions: HashMap<(u64, u64), u64>,
    /// For each address, a location for each function there, and whether that is plumbing.
    addresses: HashMap<usize, Vec<(u64, bool)>>,
}

impl Builder {
    fn string(&mut self, text: &str) -> u64 {
        *self.strings.entry(text.into()).or_insert_with(|| {
            self.profile.strings.push(text.into());
            self.profile.strings.len() as u64 - 1
        })
    }

    fn value_type(&mut self, (name, unit): (&str, &str)) -> ValueType {
        let (name, unit) = (self.string(name), self.string(unit));
        ValueType { name, unit }
    }

    fn location(&mut self, symbol: &Symbol) -> u64 {
        let (name, file) = (self.string(&symbol.name), self.string(&symbol.file));
        let function = *self.functions.entry((name, file)).or_insert_with(|| {
            let id = self.profile.functions.len() as u64 + 1;
            self.profile.functions.push(Function { id, name, file });
            id
        });
        let (id, line) = (self.profile.locations.len() as u64 + 1, symbol.line.into());
        let lines = vec![Line { function, line }];
        self.profile.locations.push(Location { id, lines });
        id
    }

    fn sample(&mut self, site: &Site) {
        let mut frames = Vec::new();
        for &address in site.stack {
            if !self.addresses.contains_key(&address) {
                let locate = |symbol: Symbol| (self.location(&symbol), symbol.is_plumbing());
                let locations = symbols::resolve(address).into_iter().map(locate).collect();
                self.addresses.insert(address, locations);
            }
            frames.extend_from_slice(&self.addresses[&address]);
        }
        let first = frames.iter().position(|&(_, is_plumbing)| !is_plumbing);
        self.profile.samples.push(Sample {
            locations: frames[first.unwrap_or(0)..]
                .iter()
                .map(|frame| frame.0)
                .collect(),
            values: site.counts().into(),
        });
    }
}

pub(super) fn write(
    sites: impl Iterator<Item = &'static Site>,
    interval: Option<usize>,
    out: impl Write,
) -> io::Result<()> {
    let mut builder = Builder::default();
    // The format asks for the empty string first.
    builder.string("");
    builder.profile.sample_types = SAMPLE_TYPES.map(|names| builder.value_type(names)).into();
    builder.profile.period_type = Some(builder.value_type(("space", "bytes")));
    builder.profile.period = interval.unwrap_or(0) as u64;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    builder.profile.time_nanos = now.as_nanos() as u64;
    sites.for_each(|site| builder.sample(site));
    // The debug information that was read can be larger than the heap being profiled.
    backtrace::clear_symbol_cache();
    let mut encoder = GzEncoder::new(out, Compression::fast());
    encoder.write_all(&builder.profile.encode_to_vec())?;
    encoder.finish()?.flush()
}
