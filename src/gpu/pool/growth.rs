//! When the pool adds a buffer, how large it is, and which buffers it gives up.

use super::shelf::Shelf;
use super::{BufferPool, LANES, Place};
use crate::gpu::Error;
use crate::gpu::device::{catching, new_buffer};
use wgpu::Buffer;

impl BufferPool {
    /// Serves a request that its shelf has no free range for.
    #[cold]
    pub(super) fn alloc_slowly(
        &mut self,
        shelf: usize,
        len: u32,
        align: u32,
    ) -> Result<Place, Error> {
        self.poll();
        if let Some(found) = self.take(shelf, len, align) {
            return Ok(found);
        }
        self.grow(shelf, len).or_else(|refusal| {
            // Pinning a buffer of another tier is better than failing.
            let mut lane = (shelf % LANES..self.shelves.len()).step_by(LANES);
            let found = lane.find_map(|other| self.take(other, len, align));
            found.ok_or(refusal)
        })
    }

    fn grow(&mut self, shelf: usize, len: u32) -> Result<Place, Error> {
        let (needed, budget) = (u64::from(len) << self.unit_shift, self.config.budget);
        if budget - self.shelves.iter().map(Shelf::occupied_bytes).sum::<u64>() < needed {
            let stats = self.stats();
            return Err(Error::OverBudget {
                needed,
                budget,
                live: stats.live_bytes,
                pending: stats.pending_bytes,
            });
        }
        // The empty buffers that this request has outgrown.
        self.drop_empty(|other, size, _| other % LANES == shelf % LANES && size < needed);
        if budget - self.reserved_bytes < needed {
            self.drop_empty(|_, _, _| true);
        }
        if self.shelves.len() <= shelf {
            self.shelves.resize_with(shelf + 1, Shelf::new);
        }
        let doubling = self.shelves[shelf].occupied_bytes();
        let step = doubling.clamp(self.config.first_size, self.config.buffer_size);
        let buffer = self.create(step.clamp(needed, budget - self.reserved_bytes), needed)?;
        self.buffers += 1;
        self.reserved_bytes += buffer.size();
        let units = self.units(buffer.size() as u32);
        Ok((shelf, self.shelves[shelf].add(buffer, units, len), 0))
    }

    /// A buffer of `size` bytes. If the device refuses, this gives it the empty buffers back, and
    /// then settles for ever less, down to `needed`.
    fn create(&mut self, mut size: u64, needed: u64) -> Result<Buffer, Error> {
        loop {
            let create = || new_buffer(&self.device, "buffer pool", size, self.config.usage);
            let refusal = match catching(&self.device, create) {
                Ok(buffer) => return Ok(buffer),
                Err(refusal) => refusal,
            };
            let held = self.buffers;
            self.drop_empty(|_, _, _| true);
            if self.buffers < held {
                // wgpu frees a dropped buffer once it has seen the last work on it finish.
                (self.device.poll(wgpu::PollType::Poll)).map_err(Error::device)?;
            } else if size > needed {
                size = (size / 2)
                    .next_multiple_of(1 << self.unit_shift)
                    .max(needed);
            } else {
                return Err(refusal);
            }
        }
    }

    /// Lets go of the empty buffers that `unwanted` picks by their shelf, their size and the
    /// `retire` at which they became empty.
    pub(super) fn drop_empty(&mut self, unwanted: impl Fn(usize, u64, u64) -> bool) {
        for (index, shelf) in self.shelves.iter_mut().enumerate() {
            let (count, bytes) = shelf.drop_empty(|size, since| unwanted(index, size, since));
            self.buffers -= count;
            self.reserved_bytes -= bytes;
        }
    }
}
