//! The bytes that a region covers.

/// Evenly spaced runs of `width` bytes, the first at `start` and the last up to `end`.
/// A `stride` of zero means one solid run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Footprint {
    pub(super) start: usize,
    pub(super) end: usize,
    width: u32,
    stride: u32,
}

impl Footprint {
    #[inline]
    pub(super) fn solid(start: usize, len: usize) -> Self {
        Self {
            start,
            end: start + len,
            width: 0,
            stride: 0,
        }
    }

    /// Rows 4 GiB or more apart are taken to cover the gaps between them too.
    #[inline]
    pub(super) fn strided(start: usize, rows: usize, width: usize, stride: usize) -> Self {
        if rows == 0 || width == 0 {
            return Self::solid(start, 0);
        }
        let bounds = Self::solid(start, (rows - 1) * stride + width);
        match u32::try_from(stride) {
            Ok(narrow) if rows > 1 && width < stride => Self {
                width: width as u32,
                stride: narrow,
                ..bounds
            },
            _ => bounds,
        }
    }

    /// The distance from the first byte to just past the last.
    #[inline]
    pub(super) fn span(&self) -> usize {
        self.end - self.start
    }

    /// Whether two non-empty footprints share a byte.
    #[inline]
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let bounds_meet = self.start < other.end && other.start < self.end;
        bounds_meet && (self.stride | other.stride == 0 || self.rows_overlap(other))
    }

    /// Whether `other` surely has no byte outside `self`.
    #[inline]
    pub(super) fn covers(&self, other: &Self) -> bool {
        (self.stride == 0 && self.start <= other.start && other.end <= self.end) || self == other
    }

    fn rows_overlap(&self, other: &Self) -> bool {
        if self.stride == 0 {
            return other.rows_within(self.start, self.end).next().is_some();
        }
        // With equal strides, every row after the second meets `other` as the second does.
        let distinct_rows = if self.stride == other.stride {
            2
        } else {
            usize::MAX
        };
        let mut rows = self.rows_within(other.start, other.end).take(distinct_rows);
        rows.any(|row| Self::solid(row, self.width as usize).overlaps(other))
    }

    /// The starts of the rows that reach into `from..to`.
    fn rows_within(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        let (width, stride) = (self.width as usize, self.stride as usize);
        let skipped = (from + 1)
            .saturating_sub(self.start + width)
            .div_ceil(stride);
        let first = self.start.saturating_add(skipped * stride);
        (first..to.min(self.end)).step_by(stride)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::Footprint;

    /// A footprint within the first 128 bytes, and a bit for each of its bytes.
    pub(in crate::tasks) fn random(rng: &mut fastrand::Rng) -> (Footprint, u128) {
        let (start, rows, stride) = (rng.usize(..64), rng.usize(1..=8), rng.usize(1..=8));
        let width = rng.usize(1..=stride);
        let row = |index| ((1_u128 << width) - 1) << (start + index * stride);
        let bytes = (0..rows).map(row).sum();
        (Footprint::strided(start, rows, width, stride), bytes)
    }

    #[test]
    fn agrees_with_sets_of_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200_000 {
            let ((a, a_bytes), (b, b_bytes)) = (random(&mut rng), random(&mut rng));
            assert_eq!(a.overlaps(&b), a_bytes & b_bytes != 0, "{a:?} {b:?}");
            assert!(!a.covers(&b) || b_bytes & !a_bytes == 0, "{a:?} {b:?}");
            assert!(a.covers(&a));
        }
    }
}
