//! Brings the books' header to the host without ever waiting for the GPU, for the statistics and
//! for the learner.

use super::books::Header;
use super::geometry::{Geometry, Kind};
use super::tuner::Tuner;
use crate::gpu::device::{read_mapped, staging_buffer};
use std::mem::offset_of;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use wgpu::{Buffer, BufferAsyncError, CommandEncoder, Device};

/// Keeps at most one copy on its way.
#[derive(Debug)]
pub(super) struct Monitor {
    books: Buffer,
    staging: Buffer,
    in_flight: Option<Receiver<Result<(), BufferAsyncError>>>,
    latest: Header,
    /// Only a node pool has batches to tune.
    tuner: Option<Tuner>,
}

impl Monitor {
    pub(super) fn new(device: &Device, books: &Buffer, geometry: &Geometry) -> Self {
        Self {
            books: books.clone(),
            staging: staging_buffer(device, size_of::<Header>() as u64),
            in_flight: None,
            latest: geometry.opening_header(),
            tuner: (geometry.kind != Kind::Holes).then(Tuner::new),
        }
    }

    pub(super) fn latest(&self) -> &Header {
        &self.latest
    }

    /// Takes in the copy if it has arrived, and learns from it. False if it is still on its way.
    pub(super) fn receive(&mut self, device: &Device) -> bool {
        match self.in_flight.as_ref().map(Receiver::try_recv) {
            Some(Err(TryRecvError::Empty)) => return false,
            Some(Ok(Ok(()))) => {
                let arrived = read_mapped(&self.staging, bytemuck::bytes_of_mut(&mut self.latest));
                if let (Ok(()), Some(tuner)) = (arrived, &mut self.tuner) {
                    let arm = tuner.learn(self.latest.trials) as u32;
                    let offset = offset_of!(Header, next_arm) as u64;
                    (device.queue()).write_buffer(&self.books, offset, &arm.to_le_bytes());
                }
            }
            // None was asked for, or its encoder was dropped or failed.
            _ => {}
        }
        self.in_flight = None;
        true
    }

    /// Asks for another copy, once `receive` has returned true.
    pub(super) fn request(&mut self, encoder: &mut CommandEncoder) {
        let (sender, arrival) = mpsc::channel();
        encoder.copy_buffer_to_buffer(&self.books, 0, &self.staging, 0, self.staging.size());
        encoder.map_buffer_on_submit(&self.staging, wgpu::MapMode::Read, .., move |result| {
            // The heap may be gone by now.
            let _ = sender.send(result);
        });
        self.in_flight = Some(arrival);
    }
}
