//! What can go wrong on the host's side.

use std::ops::RangeInclusive;

/// Why a GPU operation was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The machine has no GPU that wgpu can use.
    #[error(
        "no GPU adapter was found ({0}); install a Vulkan, Metal or DirectX 12 driver, \
         or a software one (on Debian and Ubuntu: apt install mesa-vulkan-drivers)"
    )]
    NoAdapter(String),
    /// A number is outside what this crate or the device allows.
    #[error("{what} is {value}, but must be from {min} to {max}")]
    OutOfRange {
        /// What the number is.
        what: &'static str,
        /// The number.
        value: u64,
        /// The least that is allowed.
        min: u64,
        /// The most that is allowed.
        max: u64,
    },
    /// An argument is unusable for the reason given.
    #[error("{0}")]
    Invalid(String),
    /// A pool has no free range that fits, and may not grow by enough.
    #[error(
        "{needed} more bytes do not fit the pool's budget of {budget}: {live} are live, and \
         {pending} are freed but wait for `retire` and its fence"
    )]
    #[non_exhaustive]
    OverBudget {
        /// The request, rounded up to the pool's alignment.
        needed: u64,
        /// The pool's budget.
        budget: u64,
        /// Bytes in live ranges.
        live: u64,
        /// Bytes that will be reusable once their fences are done.
        pending: u64,
    },
    /// A pool was given a range that has been freed.
    #[error("the range has already been freed")]
    StaleRange,
    /// A pool was given a range of another pool.
    #[error("the range belongs to another pool")]
    ForeignRange,
    /// A heap has no hole that is large enough.
    #[error("the heap has no room for {needed} bytes; freed blocks come back at the next collect")]
    #[non_exhaustive]
    HeapFull {
        /// The request.
        needed: u64,
    },
    /// A heap was given a handle that is null, freed or stale.
    #[error("the handle names no live block of this heap")]
    StaleHandle,
    /// wgpu refused, ran out of memory or lost the device.
    #[error("the GPU device failed: {0}")]
    Device(String),
    /// An event ring's handler panicked, so the ring delivers no more events.
    #[error("the event handler panicked")]
    HandlerPanicked,
}

impl Error {
    pub(super) fn device(cause: impl ToString) -> Self {
        Self::Device(cause.to_string())
    }
}

#[inline]
pub(super) fn check_range(
    what: &'static str,
    value: u64,
    allowed: RangeInclusive<u64>,
) -> Result<(), Error> {
    if allowed.contains(&value) {
        return Ok(());
    }
    let (min, max) = allowed.into_inner();
    Err(Error::OutOfRange {
        what,
        value,
        min,
        max,
    })
}
