//! Measures each algorithm's error against the exact sliding log, at 100 a minute, on three kinds of traffic.

use std::time::Duration;

use tower_weir::{Limiter, ManualClock, Quota};

const MINUTES: u64 = 200;
const MINUTE: u64 = 60_000;

/// The milliseconds at which requests arrive.
fn traffic() -> [Vec<u64>; 3] {
    let mut random = fastrand::Rng::with_seed(1);
    let end = MINUTES * MINUTE;
    // 150 a minute, at random.
    let steady = (0..150 * MINUTES).map(|_| random.u64(..end)).collect();
    // One burst a minute on average, of 20 to 200 requests within two seconds.
    let starts: Vec<_> = (0..MINUTES)
        .map(|_| (random.u64(..end), random.usize(20..=200)))
        .collect();
    let bursty = starts
        .into_iter()
        .flat_map(|(start, size)| vec![start; size])
        .map(|start| start + random.u64(..2_000))
        .collect();
    // At every fourth minute's boundary, 100 requests come one second before it and 100 one second after.
    let edges = (1..MINUTES)
        .step_by(4)
        .flat_map(|minute| [minute * MINUTE - 1_000, minute * MINUTE + 1_000]);
    [steady, bursty, edges.flat_map(|at| [at; 100]).collect()].map(|mut times: Vec<u64>| {
        times.sort_unstable();
        times
    })
}

fn admitted(quota: Quota, arrivals: &[u64]) -> Vec<u64> {
    let clock = ManualClock::new();
    let (limiter, mut now) = (Limiter::with_clock(quota, clock.clone()), 0);
    let admits = |at: &u64| {
        clock.advance(Duration::from_millis(at - std::mem::replace(&mut now, *at)));
        limiter.check("key").is_allowed()
    };
    arrivals.iter().copied().filter(admits).collect()
}

fn busiest_minute(times: &[u64]) -> usize {
    (0..times.len())
        .map(|first| times[first..].partition_point(|&at| at < times[first] + MINUTE))
        .max()
        .unwrap_or(0)
}

fn main() {
    let (quota, traffic) = (Quota::per_minute(100), traffic());
    println!("| Algorithm | Steady | Bursty | Boundary |\n|---|---|---|---|");
    for (name, algorithm) in [
        ("sliding log", quota.sliding_log()),
        ("token bucket", quota),
        ("GCRA, burst 100", quota.gcra(100)),
        ("leaky bucket of 10", quota.leaky_bucket(10)),
        ("fixed window", quota.fixed_window()),
        ("sliding window", quota.sliding_window()),
        ("10 sliding buckets", quota.sliding_buckets(10)),
        ("60 sliding buckets", quota.sliding_buckets(60)),
    ] {
        let cells = traffic.each_ref().map(|arrivals| {
            let (passed, exact) = (
                admitted(algorithm, arrivals),
                admitted(quota.sliding_log(), arrivals),
            );
            format!(
                "{:+.1}%, {}",
                100.0 * (passed.len() as f64 / exact.len() as f64 - 1.0),
                busiest_minute(&passed)
            )
        });
        println!("| {name} | {} |", cells.join(" | "));
    }
}
