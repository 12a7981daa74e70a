//! Interleaved timing.

use std::time::Instant;

const ROUNDS: usize = 21;

/// A name, and a closure that does the race's number of operations.
pub type Runner<'a> = (&'a str, &'a mut dyn FnMut());

/// Prints each runner's median time for one operation, and its ratio to the first runner's.
/// One round warms up, and each round is in a new random order.
pub fn race(title: &str, operations: usize, runners: &mut [Runner<'_>]) {
    let mut times = vec![Vec::new(); runners.len()];
    let mut order: Vec<usize> = (0..runners.len()).collect();
    for round in 0..=ROUNDS {
        fastrand::shuffle(&mut order);
        for &index in &order {
            let start = Instant::now();
            runners[index].1();
            if round > 0 {
                times[index].push(start.elapsed().as_secs_f64() * 1e9 / operations as f64);
            }
        }
    }
    println!("{title}");
    times.iter_mut().for_each(|t| t.sort_by(f64::total_cmp));
    for ((name, _), own) in runners.iter().zip(&times) {
        let [low, median, high] = [1, 2, 3].map(|quartile| own[ROUNDS * quartile / 4]);
        let ratio = median / times[0][ROUNDS / 2];
        println!("  {name:<26}{median:8.2} ns  {ratio:5.2}x  (quartiles {low:.2}, {high:.2})");
    }
}
