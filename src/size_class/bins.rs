//! Two-level segregated fit: finds a bin of free ranges that are long enough, in constant time.
//!
//! Lengths are in the caller's unit. The caller keeps a list for each bin; this keeps the bitmaps.

const SUB_BITS: u32 = 4;
const SUB_BINS: usize = 1 << SUB_BITS;
const LEVELS: usize = 40;

/// How many bins there are. They cover lengths below 2⁴³.
pub(crate) const BIN_COUNT: usize = LEVELS * SUB_BINS;

/// The bin that keeps a free range of `len` units. Below 32, each length has its own.
#[inline]
pub(crate) const fn bin_of(len: u64) -> usize {
    let shift = (len | SUB_BINS as u64).ilog2() - SUB_BITS;
    shift as usize * SUB_BINS + (len >> shift) as usize
}

/// The first bin whose every range has at least `len` units, for `len` of 1 or more.
#[inline]
pub(crate) const fn first_bin_fitting(len: u64) -> usize {
    bin_of(len - 1) + 1
}

/// Which bins hold a range. Invariant: a bit of `levels` is set if its word of `bins` is not zero.
#[derive(Clone, Debug)]
pub(crate) struct Occupancy {
    levels: u64,
    bins: [u16; LEVELS],
}

impl Occupancy {
    pub(crate) const fn new() -> Self {
        Self {
            levels: 0,
            bins: [0; LEVELS],
        }
    }

    #[inline]
    pub(crate) fn set(&mut self, bin: usize) {
        self.bins[bin / SUB_BINS] |= 1 << (bin % SUB_BINS);
        self.levels |= 1 << (bin / SUB_BINS);
    }

    #[inline]
    pub(crate) fn clear(&mut self, bin: usize) {
        let level = bin / SUB_BINS;
        self.bins[level] &= !(1 << (bin % SUB_BINS));
        self.levels &= !(u64::from(self.bins[level] == 0) << level);
    }

    /// The first occupied bin at or after `bin`.
    #[inline]
    pub(crate) fn first_from(&self, bin: usize) -> Option<usize> {
        let level = bin / SUB_BINS;
        let rest = self.bins.get(level)? >> (bin % SUB_BINS);
        if rest != 0 {
            return Some(bin + rest.trailing_zeros() as usize);
        }
        let level = (self.levels & (!1 << level)).trailing_zeros() as usize;
        Some(level * SUB_BINS + self.bins.get(level)?.trailing_zeros() as usize)
    }

    /// The occupied bin with the longest ranges.
    pub(crate) fn last(&self) -> Option<usize> {
        let level = self.levels.checked_ilog2()? as usize;
        Some(level * SUB_BINS + self.bins[level].checked_ilog2()? as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn bins_ascend_without_gaps_up_to_the_limit() {
        for len in 1..100_000 {
            assert!(matches!(bin_of(len) - bin_of(len - 1), 0 | 1));
            assert!(bin_of(len) - bin_of(len - len / 16) <= 2);
        }
        assert_eq!(bin_of((1 << 43) - 1), BIN_COUNT - 1);
    }

    #[test]
    fn occupancy_agrees_with_a_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut occupancy, mut model) = (Occupancy::new(), BTreeSet::new());
        for _ in 0..20_000 {
            if model.len() < rng.usize(..12) {
                let bin = rng.usize(..BIN_COUNT);
                occupancy.set(bin);
                model.insert(bin);
            } else if let Some(bin) = rng.choice(model.clone()) {
                occupancy.clear(bin);
                model.remove(&bin);
            }
            let from = rng.usize(..BIN_COUNT + 20);
            assert_eq!(
                occupancy.first_from(from),
                model.range(from..).next().copied()
            );
            assert_eq!(occupancy.last(), model.last().copied());
        }
    }
}
