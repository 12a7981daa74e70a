//! Linked structures, whose speed also depends on where the allocator puts the nodes.

use super::{Job, seeded};
use std::hint::black_box;
use std::iter;

struct Tree(Option<(Box<Tree>, Box<Tree>)>);

impl Tree {
    fn grow(depth: u32) -> Box<Self> {
        Box::new(Self(
            (depth > 0).then(|| (Self::grow(depth - 1), Self::grow(depth - 1))),
        ))
    }

    fn nodes(&self) -> u64 {
        1 + self
            .0
            .as_ref()
            .map_or(0, |(left, right)| left.nodes() + right.nodes())
    }
}

/// The Benchmarks Game's binary-trees on one thread: many brief trees beside a lasting one.
pub fn binary_trees(job: &Job) -> u64 {
    const MIN_DEPTH: u32 = 4;
    const MAX_DEPTH: u32 = 16;
    let brief = |depth| black_box(Tree::grow(depth)).nodes();
    let mut checksum = brief(MAX_DEPTH + 1);
    let lasting = black_box(Tree::grow(MAX_DEPTH));
    for depth in (MIN_DEPTH..=MAX_DEPTH).step_by(2) {
        for _ in 0..job.times(1 << (MAX_DEPTH - depth + MIN_DEPTH)) {
            checksum += brief(depth);
        }
    }
    checksum + lasting.nodes()
}

struct Link {
    next: Option<Box<Link>>,
    payload: [u64; 7],
}

/// Frees a heap of nodes in random order, then builds a list and walks it. An allocator that
/// hands the nodes back in the order they were freed makes every step a cache miss.
pub fn shuffle_traverse(job: &Job) -> u64 {
    const NODES: u64 = 300_000;
    const WALKS: usize = 4;
    let mut rng = seeded(0);
    let mut checksum = 0;
    let mut nodes = Vec::new();
    for _ in 0..job.times(8) {
        let mut head = None;
        for value in 0..NODES {
            head = Some(Box::new(Link {
                next: head,
                payload: [value; 7],
            }));
        }
        for _ in 0..WALKS {
            let list = iter::successors(black_box(head.as_deref()), |link| link.next.as_deref());
            checksum += list.map(|link| link.payload[0]).sum::<u64>();
        }
        while let Some(mut link) = head {
            head = link.next.take();
            nodes.push(link);
        }
        rng.shuffle(&mut nodes);
        nodes.clear();
    }
    checksum
}
