//! The policy that sizes the thread caches.

pub(crate) mod policy;
