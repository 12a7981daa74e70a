//! The pprof format: the messages of its `profile.proto` that a heap profile needs.

use super::mappings::{self, Object};
use super::sites::Entry;
use super::symbols::{self, Symbol};
use crate::cpu::config;
use crate::sync::lock::between_forks;
use flate2::{Compression, write::GzEncoder};
use prost::Message;
use std::collections::HashMap;
use std::io::{self, Write};
use std::time::SystemTime;

/// The names that tools know from Go's heap profiles, in the order of [`Entry::counts`].
const SAMPLE_TYPES: [(&str, &str); 4] = [
    ("alloc_objects", "count"),
    ("alloc_space", "bytes"),
    ("inuse_objects", "count"),
    ("inuse_space", "bytes"),
];

/// Text is an index into `strings`. The id of a mapping, location or function is its index plus one.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, tag = "7")]
    frames_to_drop: u64,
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
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    /// A mapping that runs from zero to the last address says that its locations have the file's own
    /// addresses. Readers agree on that, but not on how to undo a loader's shift.
    #[prost(uint64, tag = "3")]
    end: u64,
    #[prost(uint64, tag = "5")]
    path: u64,
    #[prost(uint64, tag = "6")]
    build_id: u64,
    /// Otherwise readers look for the names in the file.
    #[prost(bool, tag = "7")]
    has_functions: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping: u64,
    #[prost(uint64, tag = "3")]
    address: u64,
    /// Innermost first.
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Clone, Message)]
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
    /// One for each mapping.
    objects: Vec<Object>,
    strings: HashMap<String, u64>,
    functions: HashMap<(u64, u64), u64>,
    /// For each return address, the functions there, and whether each is plumbing.
    symbols: HashMap<usize, Vec<(Line, bool)>>,
    /// By return address, and by how many of its functions are left out.
    locations: HashMap<(usize, usize), u64>,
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

    fn mapping(&mut self, object: Object) {
        let mapping = Mapping {
            id: self.profile.mappings.len() as u64 + 1,
            end: u64::MAX,
            path: self.string(&object.path),
            build_id: self.string(&object.build_id),
            has_functions: true,
        };
        self.profile.mappings.push(mapping);
        self.objects.push(object);
    }

    fn line(&mut self, symbol: &Symbol) -> Line {
        let (name, file) = (self.string(&symbol.name), self.string(&symbol.file));
        let function = *self.functions.entry((name, file)).or_insert_with(|| {
            let id = self.profile.functions.len() as u64 + 1;
            self.profile.functions.push(Function { id, name, file });
            id
        });
        let line = symbol.line.into();
        Line { function, line }
    }

    fn location(&mut self, return_address: usize, left_out: usize) -> u64 {
        *(self.locations.entry((return_address, left_out))).or_insert_with(|| {
            // The call is what readers should look up.
            let (profile, address) = (&mut self.profile, return_address as u64 - 1);
            let object = (self.objects.iter()).position(|object| object.code.contains(&address));
            let lines = self.symbols[&return_address][left_out..].iter();
            let id = profile.locations.len() as u64 + 1;
            profile.locations.push(Location {
                id,
                mapping: object.map_or(0, |index| index as u64 + 1),
                address: address.wrapping_sub(object.map_or(0, |index| self.objects[index].shift)),
                lines: lines.map(|(line, _)| line.clone()).collect(),
            });
            id
        })
    }

    fn sample(&mut self, entry: &Entry) {
        for &address in entry.stack {
            if !self.symbols.contains_key(&address) {
                let note = |symbol: Symbol| (self.line(&symbol), symbol.is_plumbing());
                let lines = symbols::resolve(address).into_iter().map(note).collect();
                self.symbols.insert(address, lines);
            }
        }
        let first_own = entry.stack.iter().enumerate().find_map(|(depth, address)| {
            let lines = &self.symbols[address];
            let own = lines.iter().position(|&(_, is_plumbing)| !is_plumbing);
            Some((depth, own.or(lines.is_empty().then_some(0))?))
        });
        let (depth, mut left_out) = first_own.unwrap_or_default();
        let locate = |&address| self.location(address, std::mem::take(&mut left_out));
        let locations = entry.stack[depth..].iter().map(locate).collect();
        let values = entry.counts.into();
        self.profile.samples.push(Sample { locations, values });
    }

    /// Leaves it to the reader to name the addresses of files that seem to be stripped.
    fn mark_stripped_files(&mut self) {
        let mut leads = vec![0; self.profile.mappings.len() + 1];
        for location in &self.profile.locations {
            leads[location.mapping as usize] += if location.lines.is_empty() { -1 } else { 1 };
        }
        for mapping in &mut self.profile.mappings {
            mapping.has_functions = leads[mapping.id as usize] >= 0;
        }
        if (self.profile.mappings.first()).is_some_and(|program| !program.has_functions) {
            self.profile.frames_to_drop = self.string(symbols::PLUMBING_PATTERN);
        }
    }
}

pub(super) fn write(entries: &[Entry], out: impl Write) -> io::Result<()> {
    let mut builder = Builder::default();
    // The format asks for the empty string first.
    builder.string("");
    builder.profile.sample_types = SAMPLE_TYPES.map(|names| builder.value_type(names)).into();
    builder.profile.period_type = Some(builder.value_type(("space", "bytes")));
    builder.profile.period = config::current().profile_interval.unwrap_or(0) as u64;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    builder.profile.time_nanos = now.as_nanos() as u64;
    // Both walk the loader's list, under a lock that glibc leaves held in a forked child.
    let objects = between_forks(|| {
        symbols::list_libraries();
        mappings::objects()
    });
    (objects.into_iter()).for_each(|object| builder.mapping(object));
    entries.iter().for_each(|entry| builder.sample(entry));
    builder.mark_stripped_files();
    symbols::clear_cache();
    let mut encoder = GzEncoder::new(out, Compression::fast());
    encoder.write_all(&builder.profile.encode_to_vec())?;
    encoder.finish()?.flush()
}
