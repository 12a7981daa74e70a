//! Real libraries on real input, on one thread.

use super::one_shot::count_values;
use super::{FILE_SEPARATOR, Job};
use regex::Regex;
use serde_json::Value;
use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;
use syn::visit::Visit;

/// Parses `cargo metadata` output into a `Value`, clones it and writes it out again.
pub fn json(job: &Job) -> u64 {
    let round_trip = |_| {
        let parsed: Value = serde_json::from_str(job.input).expect("the input is JSON");
        let copy = black_box(parsed.clone());
        serde_json::to_string(&copy).expect("a Value is JSON").len() as u64
    };
    (0..job.passes(25_000_000)).map(round_trip).sum()
}

/// Parses 8 MB of the same into one `Value`, which outgrows every cache, and drops it.
pub fn large_json(job: &Job) -> u64 {
    let copies = vec![job.input; 8_000_000usize.div_ceil(job.input.len())];
    let text = format!("[{}]", copies.join(","));
    let build = |_| count_values(&serde_json::from_str(&text).expect("the input is JSON"));
    (0..job.times(4)).map(build).sum()
}

struct Identifiers(u64);

impl Visit<'_> for Identifiers {
    fn visit_ident(&mut self, _: &syn::Ident) {
        self.0 += 1;
    }
}

/// Parses every file, keeps all the syntax trees as a compiler would, and walks them.
pub fn parse_rust(job: &Job) -> u64 {
    let parse = |file| syn::parse_file(file).expect("the input is Rust");
    let mut identifiers = Identifiers(0);
    for _ in 0..job.passes(2_500_000) {
        let trees: Vec<_> = job.input.split(FILE_SEPARATOR).map(parse).collect();
        trees.iter().for_each(|tree| identifiers.visit_file(tree));
    }
    identifiers.0
}

const PATTERNS: &[&str] = &[
    r"(?m)^\s*(pub(\([a-z]+\))?\s+)?fn\s+(?<name>\w+)",
    r"\b(as|const|else|enum|fn|for|if|impl|let|loop|match|mod|mut|pub|struct|trait|use|while)\b",
    r#""(?:[^"\\]|\\.)*""#,
    r"(?i)\b(todo|fixme|safety|note|panics?)\b:?",
    r"[\w.+-]+@[\w-]+(\.[\w-]+)+",
    r"https?://[^\s/?#]+(/[^\s?#]*)?(\?[^\s#]*)?(#\S*)?",
    r"(?<year>\d{4})-(?<month>\d{2})-(?<day>\d{2})[T ]\d{2}:\d{2}(:\d{2})?",
    r"((25[0-5]|2[0-4][0-9]|1?[0-9]{1,2})\.){3}(25[0-5]|2[0-4][0-9]|1?[0-9]{1,2})",
    r"[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?(\+[0-9A-Za-z.-]+)?",
    r"[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}",
    r"\p{Lu}\p{Ll}+(\p{Lu}\p{Ll}+)+",
    r"(?s)/\*.*?\*/|//[^\n]*",
];

/// Compiles a dozen everyday patterns and tries each on the first 2 KiB of the input.
pub fn compile_regexes(job: &Job) -> u64 {
    let text = &job.input[..job.input.floor_char_boundary(2048)];
    let compile = |pattern: &&str| Regex::new(pattern).expect("the pattern is valid");
    let round = |_| {
        let regexes: Vec<_> = PATTERNS.iter().map(compile).collect();
        regexes
            .iter()
            .map(|regex| regex.find_iter(text).count() as u64)
            .sum::<u64>()
    };
    (0..job.times(40)).map(round).sum()
}

/// Indexes the input's words in a `HashMap` and counts pairs of words in a `BTreeMap`.
pub fn string_maps(job: &Job) -> u64 {
    let index = |_| {
        let mut positions: HashMap<String, Vec<usize>> = HashMap::new();
        let mut pairs: BTreeMap<String, usize> = BTreeMap::new();
        let words = job.input.split(|c: char| !c.is_alphanumeric() && c != '_');
        let mut previous = "";
        for (position, word) in words.filter(|word| !word.is_empty()).enumerate() {
            positions
                .entry(word.to_lowercase())
                .or_default()
                .push(position);
            *pairs.entry(format!("{previous} {word}")).or_default() += 1;
            previous = word;
        }
        let indexed = positions
            .into_iter()
            .map(|(word, at)| word.len() * at.len());
        let counted = pairs.into_iter().map(|(pair, count)| pair.len() * count);
        indexed.chain(counted).sum::<usize>() as u64
    };
    (0..job.passes(3_000_000)).map(index).sum()
}
