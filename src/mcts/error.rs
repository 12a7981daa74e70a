//! What the engine and its readers refuse.

use super::Move;
use crate::gpu;
use std::ops::RangeInclusive;

/// Why a call was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The GPU refused or failed.
    #[error(transparent)]
    Gpu(#[from] gpu::Error),
    /// A move breaks the rules. Nothing has changed.
    #[error("{0} is not a legal move here")]
    IllegalMove(Move),
    /// A number is out of range, or text is not a move or a position, for the reason given.
    #[error("{0}")]
    Invalid(String),
    /// A line of an OBF file cannot be read.
    #[error("line {line}: {cause}")]
    Obf {
        /// Its number, from 1.
        line: usize,
        /// What is wrong with it.
        cause: String,
    },
}

pub(super) fn require(what: &str, value: u64, allowed: RangeInclusive<u64>) -> Result<(), Error> {
    let (min, max) = (allowed.start(), allowed.end());
    let refusal = || {
        Error::Invalid(format!(
            "{what} is {value}, but must be from {min} to {max}"
        ))
    };
    allowed.contains(&value).then_some(()).ok_or_else(refusal)
}
