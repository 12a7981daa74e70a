//! Something for cargo to build.

use std::collections::{BTreeMap, HashMap};
use std::sync::mpsc;
use std::thread;

fn main() {
    let (sender, words) = mpsc::channel();
    thread::spawn(move || (0..10_000u64).try_for_each(|n| sender.send(format!("{:x}", n * n % 97))));
    let mut counts: HashMap<String, usize> = HashMap::new();
    for word in words {
        *counts.entry(word).or_default() += 1;
    }
    println!("{:?}", BTreeMap::from_iter(counts));
}
