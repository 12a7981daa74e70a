//! Keeps the time that a service spends on requests apart from the time that it waits.

use super::{Job, gauge};
use std::time::{Duration, Instant};

/// Stands in for the wall time of a service workload.
pub const BUSY: &str = "busy, ms";

/// Serves requests, and keeps their times and the sum of their checksums.
pub struct Desk<'a> {
    job: &'a Job<'a>,
    times: Vec<Duration>,
    checksum: u64,
}

impl<'a> Desk<'a> {
    /// Runs `cycle` as often as the scale says, and reports on all its requests.
    pub fn run(job: &'a Job, mut cycle: impl FnMut(&mut Self)) -> u64 {
        let mut desk = Self {
            job,
            times: Vec::new(),
            checksum: 0,
        };
        (0..job.times(1)).for_each(|_| cycle(&mut desk));
        let times = &mut desk.times;
        times.sort();
        let busy: Duration = times.iter().sum();
        job.report(BUSY.into(), busy.as_secs_f64() * 1e3);
        for percent in [50, 99] {
            let time = times[(times.len() * percent).div_ceil(100) - 1];
            job.report(format!("request p{percent}, µs"), time.as_secs_f64() * 1e6);
        }
        desk.checksum
    }

    pub fn serve(&mut self, request: impl FnOnce() -> u64) {
        let start = Instant::now();
        self.checksum += request();
        self.times.push(start.elapsed());
    }

    pub fn wait(&self, millis: usize) {
        gauge::pause(self.job, millis);
    }

    /// Serves a request after every 5 ms of waiting, until it has waited for `millis`.
    pub fn steadily(&mut self, millis: usize, mut request: impl FnMut() -> u64) {
        const GAP: usize = 5;
        for _ in 0..self.job.up_to(millis / GAP) {
            self.wait(GAP);
            self.serve(&mut request);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_is_not_busy_time() {
        let job = Job::new(1.0, "");
        let start = Instant::now();
        let checksum = Desk::run(&job, |desk| {
            desk.wait(50);
            desk.serve(|| {
                std::thread::sleep(Duration::from_millis(2));
                7
            });
        });
        let wall = start.elapsed().as_secs_f64() * 1e3;
        assert_eq!(checksum, 7);
        let (name, busy) = &job.into_figures()[0];
        assert!(name == BUSY && (2.0..=wall - 50.0).contains(busy), "{busy}");
    }
}
