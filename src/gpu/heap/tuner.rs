//! Feeds the refill counters to the bandit, without ever waiting for the GPU.

use super::books::{ARMS, Header, Trial};
use crate::gpu::device::{read_mapped, staging_buffer};
use crate::learn::bandit::Bandit;
use std::mem::offset_of;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use wgpu::{Buffer, BufferAsyncError, CommandEncoder, Device};

pub(super) const FIRST_ARM: u32 = 3;

type Trials = [Trial; ARMS];

/// Chooses the batch size from the GPU's running sums.
#[derive(Debug)]
struct Policy {
    bandit: Bandit<ARMS>,
    seen: Trials,
}

impl Policy {
    fn new() -> Self {
        Self {
            bandit: Bandit::new(0.99, 0.02),
            seen: Trials::default(),
        }
    }

    /// Rewards each arm for the rounds it has played since the last call, and picks the next.
    fn learn(&mut self, trials: Trials) -> usize {
        for (arm, (now, before)) in trials.iter().zip(&self.seen).enumerate() {
            let gain = |field: fn(&Trial) -> u32| field(now).wrapping_sub(field(before)) as f32;
            let allocations = gain(|trial| trial.allocations);
            // Misses and transfers each write a word that all workgroups share. Idle blocks must
            // cost something too, or the biggest batch would always win.
            let cost = gain(|trial| trial.misses)
                + gain(|trial| trial.transfers)
                + gain(|trial| trial.idle_blocks) / 8.0;
            if allocations > 0.0 {
                let reward = allocations / (allocations + 8.0 * cost);
                self.bandit.reward(arm, reward);
            }
        }
        self.seen = trials;
        self.bandit.select()
    }
}

/// Keeps at most one copy of the counters on its way to the host.
#[derive(Debug)]
pub(super) struct Tuner {
    policy: Policy,
    staging: Buffer,
    in_flight: Option<Receiver<Result<(), BufferAsyncError>>>,
}

impl Tuner {
    pub(super) fn new(device: &Device) -> Self {
        Self {
            policy: Policy::new(),
            staging: staging_buffer(device, size_of::<Trials>() as u64),
            in_flight: None,
        }
    }

    /// Learns from the last copy if it has arrived, and then asks for another.
    pub(super) fn step(
        &mut self,
        device: &Device,
        encoder: &mut CommandEncoder,
        books: &Buffer,
        header_offset: u64,
    ) {
        match self.in_flight.as_ref().map(Receiver::try_recv) {
            Some(Err(TryRecvError::Empty)) => return,
            Some(Ok(Ok(()))) => {
                let mut trials = Trials::default();
                if read_mapped(&self.staging, bytemuck::bytes_of_mut(&mut trials)).is_ok() {
                    let arm = self.policy.learn(trials) as u32;
                    let offset = header_offset + offset_of!(Header, next_arm) as u64;
                    let queue = device.queue();
                    queue.write_buffer(books, offset, &arm.to_le_bytes());
                }
            }
            // The first call, or the copy's encoder was dropped or failed.
            _ => {}
        }
        let (sender, arrival) = mpsc::channel();
        let offset = header_offset + offset_of!(Header, trials) as u64;
        encoder.copy_buffer_to_buffer(books, offset, &self.staging, 0, self.staging.size());
        encoder.map_buffer_on_submit(&self.staging, wgpu::MapMode::Read, .., move |result| {
            // The heap may be gone by now.
            let _ = sender.send(result);
        });
        self.in_flight = Some(arrival);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The arm played most in the last half of 400 rounds, in which demand exceeds the usual by
    /// `burst` blocks every other round.
    fn favourite(policy: &mut Policy, burst: u32) -> usize {
        let (mut arm, mut plays) = (0, [0; ARMS]);
        for round in 0..400 {
            let (mut trials, batch) = (policy.seen, 1u32 << arm);
            trials[arm].allocations = trials[arm].allocations.wrapping_add(64 + burst);
            trials[arm].misses += burst.saturating_sub(batch);
            trials[arm].idle_blocks += batch + batch.saturating_sub(burst);
            plays[arm] += round / 200;
            arm = policy.learn(trials);
        }
        (0..ARMS).max_by_key(|&arm| plays[arm]).unwrap()
    }

    #[test]
    fn the_batch_follows_the_workload_across_a_wrapping_counter() {
        let mut policy = Policy::new();
        policy.seen[0].allocations = u32::MAX - 1000;
        assert_eq!(favourite(&mut policy, 0), 0);
        assert_eq!(favourite(&mut policy, 16), 4);
    }
}
