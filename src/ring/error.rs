//! Why a ring refuses.

use std::fmt;

/// Why a [`Ring`](super::Ring) refused a request. The ring is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RingError {
    /// There is no room until older blocks are released, and any time-out has passed.
    Full {
        /// The size of the block in bytes.
        needed: usize,
    },
    /// The block is larger than the whole ring.
    TooLarge {
        /// The size of the block in bytes, or `usize::MAX` if that overflows.
        needed: usize,
        /// The size of the ring in bytes.
        capacity: usize,
    },
    /// The size asked of a new ring is zero, over the limit, or more than the allocator gives.
    Capacity {
        /// The size asked for, in bytes.
        requested: usize,
    },
}

impl fmt::Display for RingError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Full { needed } => write!(f, "the ring has no room for {needed} bytes yet"),
            Self::TooLarge { needed, capacity } => write!(
                f,
                "a block of {needed} bytes can never fit in a ring of {capacity}"
            ),
            Self::Capacity { requested: 0 } => write!(f, "a ring cannot have a size of zero"),
            Self::Capacity { requested } => {
                write!(f, "a ring of {requested} bytes is too large to allocate")
            }
        }
    }
}

impl std::error::Error for RingError {}
