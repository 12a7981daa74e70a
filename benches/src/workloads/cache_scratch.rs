//! Hoard's test for passive false sharing. Each thread is given one of several neighbouring
//! objects to free. If the allocator lets it reuse that one, the threads fight over a cache line.

use super::Job;
use std::hint::black_box;
use std::thread;

const THREADS: usize = 2;
const OBJECTS_PER_THREAD: usize = 1000;

type Object = Box<[u8; 8]>;

/// Each thread frees its gift, then allocates, scribbles on and frees objects of the same size.
pub fn run(job: &Job) -> u64 {
    let repetitions = job.times(48_000);
    let gifts: [Object; THREADS] = black_box(Default::default());
    let workers = gifts.map(|gift| {
        thread::spawn(move || {
            drop(gift);
            (0..OBJECTS_PER_THREAD)
                .map(|_| scribble(black_box(Object::default()).as_mut(), repetitions))
                .sum::<u64>()
        })
    });
    workers
        .into_iter()
        .map(|worker| worker.join().expect("a worker panicked"))
        .sum()
}

fn scribble(object: &mut [u8; 8], repetitions: usize) -> u64 {
    let mut checksum = 0;
    for _ in 0..repetitions {
        for (value, byte) in (0..).zip(object.iter_mut()) {
            let byte = &raw mut *byte;
            // SAFETY: the pointer comes from a live exclusive reference.
            checksum += u64::from(unsafe {
                byte.write_volatile(value);
                byte.read_volatile()
            });
        }
    }
    checksum
}
