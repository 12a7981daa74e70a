//! Cuts ranges out of arenas in constant time, and joins them again when they are freed.
//!
//! Invariants: the nodes of an arena tile it, chained by `before` and `after`; no two free nodes
//! are neighbours; a free node is in the bin of its length.

use crate::size_class::bins::{BIN_COUNT, Occupancy, bin_of, first_bin_fitting};
use std::hint::select_unpredictable;

/// The first nodes head the bins, which are circular lists. No range has the length of bin 0, so
/// its head doubles as the neighbour beyond an arena's ends. That saves the tests for an end.
const END: u32 = 0;

/// The stamps of nodes that no ticket names. Those of tickets are odd.
const FREE: u32 = 0;
const HELD: u32 = 2;

#[derive(Clone, Copy, Debug, Default)]
#[repr(align(32))]
struct Node {
    stamp: u32,
    arena: u32,
    start: u32,
    len: u32,
    before: u32,
    after: u32,
    /// Neighbours in the bin. Spare nodes are chained by `next`.
    previous: u32,
    next: u32,
}

/// Names one allocation, and none after it is revoked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Ticket {
    node: u32,
    stamp: u32,
}

/// A range that is neither usable nor free yet.
#[derive(Debug)]
pub(super) struct Revoked(u32);

/// An arena that was wholly free when this was made.
#[derive(Clone, Copy, Debug)]
pub(super) struct Vacancy {
    pub arena: u32,
    node: u32,
}

#[derive(Debug)]
pub(super) struct Ranges {
    nodes: Vec<Node>,
    spare: u32,
    stamp: u32,
    occupancy: Occupancy,
}

impl Ranges {
    /// Allocates nothing before the first arena, as most of a pool's shelves stay unused.
    pub(super) fn new() -> Self {
        Self {
            nodes: Vec::new(),
            spare: END,
            stamp: 1,
            occupancy: Occupancy::new(),
        }
    }

    /// Adds an arena of `len` units, and takes its first `first_len`.
    pub(super) fn add_arena(&mut self, arena: u32, len: u32, first_len: u32) -> Ticket {
        let head = |bin| Node {
            stamp: HELD,
            previous: bin,
            next: bin,
            ..Node::default()
        };
        if self.nodes.is_empty() {
            self.nodes.extend((0..BIN_COUNT as u32).map(head));
        }
        let node = self.new_node(Node {
            arena,
            len,
            ..Node::default()
        });
        self.take(node, first_len)
    }

    pub(super) fn is_vacant(&self, vacancy: Vacancy) -> bool {
        let node = self.node(vacancy.node);
        (node.stamp, node.arena, node.before, node.after) == (FREE, vacancy.arena, END, END)
    }

    pub(super) fn remove_arena(&mut self, vacancy: Vacancy) {
        debug_assert!(self.is_vacant(vacancy));
        self.discard(vacancy.node);
    }

    /// Takes `len` units at a multiple of `align`, and returns where they start.
    /// Both are at least 1.
    #[inline(always)]
    pub(super) fn alloc(&mut self, len: u32, align: u32) -> Option<(Ticket, u32)> {
        let sure_fit = first_bin_fitting(u64::from(len) + u64::from(align - 1));
        let bin = match self.occupancy.first_from(sure_fit) {
            Some(bin) => bin,
            None => self.tight_fit(len, align)?,
        };
        let mut index = self.nodes[bin].next;
        let start = self.node(index).start;
        self.unlink(index);
        let padding = if align == 1 { 0 } else { padding(start, align) };
        if padding != 0 {
            let front = index;
            index = self.split(front, padding);
            self.link(front, padding);
        }
        Some((self.take(index, len), start + padding))
    }

    /// A bin that promises no fit, but whose first range happens to be one.
    #[cold]
    fn tight_fit(&self, len: u32, align: u32) -> Option<usize> {
        let first = self.occupancy.first_from(bin_of(len.into()));
        std::iter::successors(first, |bin| self.occupancy.first_from(bin + 1)).find(|&bin| {
            let node = self.node(self.nodes[bin].next);
            node.len.saturating_sub(padding(node.start, align)) >= len
        })
    }

    /// The arena of a ticket that is still good.
    #[inline]
    pub(super) fn arena_of(&self, ticket: Ticket) -> Option<u32> {
        let node = self.nodes.get(ticket.node as usize)?;
        (node.stamp == ticket.stamp).then_some(node.arena)
    }

    /// Ends a ticket that is still good.
    #[inline]
    pub(super) fn revoke(&mut self, ticket: Ticket) -> Option<Revoked> {
        self.arena_of(ticket)?;
        self.node_mut(ticket.node).stamp = HELD;
        Some(Revoked(ticket.node))
    }

    /// Frees a range, and tells if that emptied its arena.
    #[inline(always)]
    pub(super) fn release(&mut self, Revoked(index): Revoked) -> Option<Vacancy> {
        let Node {
            arena,
            mut start,
            mut len,
            mut before,
            mut after,
            ..
        } = *self.node(index);
        let (low, high) = (*self.node(before), *self.node(after));
        if low.stamp == FREE {
            self.discard(before);
            (start, len, before) = (low.start, len + low.len, low.before);
            self.node_mut(before).after = index;
        }
        if high.stamp == FREE {
            self.discard(after);
            (len, after) = (len + high.len, high.after);
            self.node_mut(after).before = index;
        }
        let node = self.node_mut(index);
        (node.start, node.len, node.before, node.after) = (start, len, before, after);
        self.link(index, len);
        (before == END && after == END).then_some(Vacancy { arena, node: index })
    }

    /// Hands out the front of a node that is in no bin, and frees the rest.
    #[inline(always)]
    fn take(&mut self, node: u32, len: u32) -> Ticket {
        self.stamp = self.stamp.wrapping_add(2);
        let stamp = self.stamp;
        self.node_mut(node).stamp = stamp;
        let whole = self.node(node).len;
        if whole > len {
            let rest = self.split(node, len);
            self.link(rest, whole - len);
        }
        Ticket { node, stamp }
    }

    /// Shortens a node to `len`, and returns a new one for the rest.
    #[inline(always)]
    fn split(&mut self, index: u32, len: u32) -> u32 {
        let whole = *self.node(index);
        let rest = self.new_node(Node {
            start: whole.start + len,
            len: whole.len - len,
            before: index,
            ..whole
        });
        self.node_mut(whole.after).before = rest;
        let front = self.node_mut(index);
        (front.len, front.after) = (len, rest);
        rest
    }

    #[inline(always)]
    fn link(&mut self, index: u32, len: u32) {
        let bin = bin_of(len.into());
        let next = std::mem::replace(&mut self.nodes[bin].next, index);
        self.occupancy.set(bin);
        self.node_mut(next).previous = index;
        let node = self.node_mut(index);
        (node.stamp, node.previous, node.next) = (FREE, bin as u32, next);
    }

    #[inline(always)]
    fn unlink(&mut self, index: u32) {
        let Node { previous, next, .. } = *self.node(index);
        self.node_mut(previous).next = next;
        self.node_mut(next).previous = previous;
        // If only the head is left, the bin is empty. A branch here would often be mispredicted.
        let emptied = select_unpredictable(previous == next, next, END);
        self.occupancy.clear(emptied as usize);
    }

    /// Takes a free node out of its bin and makes it spare.
    #[inline(always)]
    fn discard(&mut self, index: u32) {
        self.unlink(index);
        let spare = std::mem::replace(&mut self.spare, index);
        let node = self.node_mut(index);
        (node.stamp, node.next) = (HELD, spare);
    }

    #[inline(always)]
    fn new_node(&mut self, node: Node) -> u32 {
        if self.spare == END {
            self.add_spare();
        }
        let index = self.spare;
        self.spare = std::mem::replace(self.node_mut(index), node).next;
        index
    }

    #[cold]
    fn add_spare(&mut self) {
        self.spare = u32::try_from(self.nodes.len()).expect("under 128 GiB of nodes");
        self.nodes.push(Node::default());
    }

    #[inline(always)]
    fn node(&self, index: u32) -> &Node {
        &self.nodes[index as usize]
    }

    #[inline(always)]
    fn node_mut(&mut self, index: u32) -> &mut Node {
        &mut self.nodes[index as usize]
    }
}

#[inline]
fn padding(start: u32, align: u32) -> u32 {
    (align - start % align) % align
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const ARENA: usize = 700;

    fn longest_gap(arenas: &[[bool; ARENA]]) -> usize {
        let gaps = arenas.iter().flat_map(|units| units.split(|&used| used));
        gaps.map(<[bool]>::len).max().unwrap_or(0)
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_a_map_of_every_unit(
            steps in prop::collection::vec((0..5usize, 1..200usize, 1..7usize), 1..300),
        ) {
            let mut ranges = Ranges::new();
            let (mut arenas, mut live) = (Vec::new(), Vec::new());
            for (kind, len, align) in steps {
                if kind < 3 {
                    let (ticket, start) = ranges.alloc(len as u32, align as u32).unwrap_or_else(|| {
                        // Only a fit within the rounding of a bin may be missed.
                        assert!(longest_gap(&arenas) < (len + align) * 17 / 16);
                        arenas.push([false; ARENA]);
                        (ranges.add_arena(arenas.len() as u32 - 1, ARENA as u32, len as u32), 0)
                    });
                    let (arena, start) = (ranges.arena_of(ticket).unwrap() as usize, start as usize);
                    prop_assert_eq!(start % align, 0);
                    prop_assert!(!arenas[arena][start..start + len].contains(&true));
                    arenas[arena][start..start + len].fill(true);
                    live.push((ticket, arena, start..start + len));
                } else if !live.is_empty() {
                    let (ticket, arena, units) = live.swap_remove(len % live.len());
                    arenas[arena][units].fill(false);
                    let revoked = ranges.revoke(ticket).unwrap();
                    let vacancy = ranges.release(revoked);
                    prop_assert_eq!(vacancy.is_some(), !arenas[arena].contains(&true));
                    prop_assert!(ranges.revoke(ticket).is_none());
                    if let Some(vacancy) = vacancy.filter(|_| kind == 4) {
                        ranges.remove_arena(vacancy);
                        arenas[arena].fill(true);
                    }
                }
            }
        }
    }
}
