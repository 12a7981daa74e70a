//! Races banditalloc against other allocators.
