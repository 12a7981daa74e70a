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
