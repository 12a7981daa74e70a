//! A heap as plain text and numbers, for a device that this crate cannot be given.

use super::books::{ARMS, Header};
use super::geometry::Geometry;
use super::{HeapConfig, HeapStats, source};
use crate::gpu::error::{Error, check_range};

/// All that it takes to run a heap on another version of wgpu, or on any other implementation of
/// WebGPU. Nothing here names a wgpu type.
///
/// Make two zeroed storage buffers, the data and the books, and write
/// [`opening_books`](Self::opening_books) at the start of the second. Bind them to your shaders and
/// to [`collect_wgsl`](Self::collect_wgsl), and run
/// [`collect_dispatches`](Self::collect_dispatches) wherever you would call
/// [`Heap::collect`](super::Heap::collect). `docs/gpu-engines.md` has the whole recipe.
///
/// ```
/// use banditalloc::gpu::{Blueprint, HeapConfig};
///
/// let blueprint = Blueprint::new(&HeapConfig::new("heap", 16 << 20), 128 << 20)?;
/// assert!(blueprint.wgsl(0, 0).contains("fn heap_alloc("));
/// assert!(blueprint.books_bytes() < blueprint.data_bytes() * 15 / 100);
/// # Ok::<(), banditalloc::gpu::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Blueprint {
    pub(super) name: String,
    pub(super) geometry: Geometry,
}

impl Blueprint {
    /// How many bytes at the start of the books [`stats`](Self::stats) needs.
    pub const STATS_BYTES: usize = size_of::<Header>();

    /// `max_buffer_bytes` is the size of the largest storage buffer that the device can make and
    /// bind. An event ring in `config` plays no part.
    ///
    /// # Errors
    /// If a value in `config` is beyond its limit or the device's.
    pub fn new(config: &HeapConfig<'_>, max_buffer_bytes: u64) -> Result<Self, Error> {
        check_name(config.name)?;
        Ok(Self {
            name: config.name.into(),
            geometry: Geometry::new(config, max_buffer_bytes)?,
        })
    }

    /// The size of the buffer that the blocks lie in.
    pub fn data_bytes(&self) -> u64 {
        self.geometry.bytes(self.geometry.units) + self.geometry.guard_bytes
    }

    /// The size of the buffer for the bookkeeping.
    pub fn books_bytes(&self) -> u64 {
        self.geometry.books_bytes()
    }

    /// What to write at the start of the books before their first use.
    pub fn opening_books(&self) -> Vec<u8> {
        self.geometry.opening_books()
    }

    /// As [`Heap::wgsl`](super::Heap::wgsl): the data is at `binding`, and the books at the next.
    pub fn wgsl(&self, group: u32, binding: u32) -> String {
        source::library(&self.geometry, &self.name, group, binding)
    }

    /// As [`Heap::read_only_wgsl`](super::Heap::read_only_wgsl).
    pub fn read_only_wgsl(&self, group: u32, binding: u32) -> String {
        source::read_only(&self.geometry, &self.name, group, binding)
    }

    /// A whole shader. Give it an explicit layout, with the data at binding 0 of group 0 and the
    /// books at binding 1.
    pub fn collect_wgsl(&self) -> String {
        source::passes(&self.geometry, 0, None)
    }

    /// The entry points of a collect in order, each with its number of workgroups along x.
    pub fn collect_dispatches(&self) -> Vec<(&'static str, u32)> {
        source::collect_dispatches(&self.geometry)
    }

    /// Decodes a copy of the start of the books.
    ///
    /// # Errors
    /// If it is shorter than [`STATS_BYTES`](Self::STATS_BYTES), or longer than the books, or
    /// plainly a copy of something else.
    pub fn stats(&self, books: &[u8]) -> Result<HeapStats, Error> {
        let lengths = Self::STATS_BYTES as u64..=self.books_bytes();
        check_range("the length of the copy", books.len() as u64, lengths)?;
        let header: Header = bytemuck::pod_read_unaligned(&books[..Self::STATS_BYTES]);
        if header.arm as usize >= ARMS {
            let cause = "the bytes are not a copy of the start of a heap's books";
            return Err(Error::Invalid(cause.into()));
        }
        Ok(HeapStats::new(&header, &self.geometry))
    }

    /// As [`Heap::byte_offset`](super::Heap::byte_offset).
    pub fn byte_offset(&self, handle: u32) -> Option<u64> {
        let unit = (handle % (1 << self.geometry.index_bits())).checked_sub(1)?;
        (unit < self.geometry.units).then(|| self.geometry.bytes(unit))
    }
}

fn check_name(name: &str) -> Result<(), Error> {
    let allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '_');
    if name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(allowed)
        && name != "event"
    {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "a heap's name is a lower-case identifier other than \"event\", but this is {name:?}"
    )))
}
