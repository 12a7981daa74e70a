//! The Linux layer.

mod memory;
mod process;
mod thread;

pub(crate) use process::*;
pub(crate) use thread::*;
