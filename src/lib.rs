//! A fast, lean global allocator.

mod fit;
mod size_class;
