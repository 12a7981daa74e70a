//! The regions of the task that is being submitted, and the check that they do not alias.

use super::Error;
use super::footprint::Footprint;
use super::map::Access;

/// Up to this many regions are compared pair by pair, which allocates nothing.
pub(super) const FEW_REGIONS: usize = 64;

pub(super) struct Accesses {
    /// Regions in existing buffers, then new outputs.
    all: Vec<Access>,
    existing: usize,
}

impl Accesses {
    pub(super) fn new() -> Self {
        Self {
            all: Vec::with_capacity(FEW_REGIONS),
            existing: 0,
        }
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.all.clear();
        self.existing = 0;
    }

    #[inline]
    pub(super) fn all(&self) -> &[Access] {
        &self.all
    }

    #[inline]
    pub(super) fn existing(&self) -> &[Access] {
        &self.all[..self.existing]
    }

    /// Past [`FEW_REGIONS`], aliases are left for [`check_many`](Self::check_many) to find.
    #[inline]
    pub(super) fn add_existing(&mut self, access: Access) -> Result<(), Error> {
        let clashes = |other: &Access| {
            (access.writes || other.writes) && other.footprint.overlaps(&access.footprint)
        };
        if self.all.len() < FEW_REGIONS && self.all.iter().any(clashes) {
            return Err(Error::Aliased);
        }
        self.all.push(access);
        self.existing += 1;
        Ok(())
    }

    /// Comes after every existing region.
    #[inline]
    pub(super) fn add_output(&mut self, access: Access) {
        self.all.push(access);
    }

    /// Sweeps over the existing regions by address, so that only neighbours are compared.
    pub(super) fn check_many(&mut self) -> Result<(), Error> {
        if self.existing <= FEW_REGIONS {
            return Ok(());
        }
        let existing = &mut self.all[..self.existing];
        existing.sort_unstable_by_key(|access| access.footprint.start);
        let (mut readers, mut writers) = (Vec::new(), Vec::new());
        for access in existing {
            let meets = |earlier: &mut Vec<Footprint>| {
                earlier.retain(|other| other.end > access.footprint.start);
                (earlier.iter()).any(|other| other.overlaps(&access.footprint))
            };
            if meets(&mut writers) || (access.writes && meets(&mut readers)) {
                return Err(Error::Aliased);
            }
            match access.writes {
                true => writers.push(access.footprint),
                false => readers.push(access.footprint),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{Access, Accesses};
    use crate::tasks::footprint::tests::random;

    #[test]
    fn finds_an_alias_exactly_when_sets_of_bytes_do() {
        let mut verdicts = [0; 2];
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut accesses, mut is_refused, mut is_aliased) = (Accesses::new(), false, false);
            // What is read and written in each stretch of 128 bytes.
            let mut stretches = [(0, 0); 256];
            for _ in 0..rng.usize(..150) {
                let (mut footprint, bytes) = random(&mut rng);
                let (stretch, writes) = (rng.usize(..256), rng.u8(..8) == 0);
                let (read, written) = &mut stretches[stretch];
                is_aliased |= bytes & *written != 0 || (writes && bytes & *read != 0);
                *(if writes { written } else { read }) |= bytes;
                footprint.start += 128 * stretch;
                footprint.end += 128 * stretch;
                let access = Access {
                    footprint,
                    group: 0,
                    writes,
                };
                is_refused |= accesses.add_existing(access).is_err();
            }
            is_refused |= accesses.check_many().is_err();
            assert_eq!(is_refused, is_aliased, "seed {seed}");
            verdicts[usize::from(is_aliased)] += 1;
        }
        assert!(verdicts.iter().all(|&count| count > 200), "{verdicts:?}");
    }
}
