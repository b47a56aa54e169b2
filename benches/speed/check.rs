//! `Limiter::check` beside governor's keyed limiter.

use std::{hash::Hash, hint::black_box, sync::Barrier, thread, time::Instant};

use governor::RateLimiter;
use tower_weir::{Key, Limiter, Quota};

use crate::table::{Target, interleaved, roomy, roomy_peer, row, text_key, verdict};

const CALLS: usize = 1_000_000;

/// Millions of calls a second, over all threads. Each thread goes round `keys` from its own start.
fn rate<K: Sync>(keys: &[K], threads: usize, check: impl Fn(&K) -> bool + Sync) -> f64 {
    let start = Barrier::new(threads);
    let run = |thread: usize| {
        let mut next = thread * keys.len() / threads;
        start.wait();
        let started = Instant::now();
        for _ in 0..CALLS {
            assert!(check(black_box(&keys[next])));
            next = if next + 1 == keys.len() { 0 } else { next + 1 };
        }
        (started, Instant::now())
    };
    let (first, last) = thread::scope(|scope| {
        let others: Vec<_> = (1..threads)
            .map(|thread| scope.spawn(move || run(thread)))
            .collect();
        others.into_iter().fold(run(0), |(first, last), thread| {
            let (started, ended) = thread.join().unwrap();
            (first.min(started), last.max(ended))
        })
    });
    (threads * CALLS) as f64 / (last - first).as_secs_f64() / 1e6
}

fn rates<K: Clone + Hash + Eq + Send + Sync>(
    quota: Quota,
    keys: &[K],
    threads: usize,
    rounds: usize,
    key: impl Fn(&K) -> Key + Sync,
) -> [f64; 2] {
    let (ours, peer) = (Limiter::new(quota), RateLimiter::keyed(roomy_peer()));
    let measure = |contender| match contender {
        0 => rate(keys, threads, |k| ours.check(key(k)).is_allowed()),
        _ => rate(keys, threads, |k| peer.check_key(k).is_ok()),
    };
    // The first pass makes the keys.
    interleaved(1, measure);
    interleaved(rounds, measure)
}

/// Each of the twelve cells: its name, and the two rates.
fn cells(quota: Quota, rounds: usize) -> Vec<(String, [f64; 2])> {
    let mut cells = Vec::new();
    for (count, name) in [
        (1, "1 key"),
        (10_000, "10,000 keys"),
        (1_000_000, "1,000,000 keys"),
    ] {
        let numbers: Vec<u64> = (0..count).collect();
        let texts: Vec<String> = (0..count).map(text_key).collect();
        for (threads, on) in [(1, "1 thread"), (2, "2 threads")] {
            cells.push((
                format!("{name}, u64, {on}"),
                rates(quota, &numbers, threads, rounds, |&key| key.into()),
            ));
            cells.push((
                format!("{name}, text, {on}"),
                rates(quota, &texts, threads, rounds, |key| key.into()),
            ));
        }
    }
    cells
}

pub(crate) fn token_bucket() {
    let cells = cells(roomy(), 11);
    for (name, rates) in &cells {
        row(
            &format!("`check`: {name}"),
            *rates,
            "M/s",
            Target::AtLeast(1.3),
        );
    }
    let mean = (cells
        .iter()
        .map(|(_, [ours, peer])| (ours / peer).ln())
        .sum::<f64>()
        / cells.len() as f64)
        .exp();
    println!(
        "| `check`: geometric mean | | | {mean:.2} | ≥ 1.7 | {} |",
        verdict(mean >= 1.7)
    );
}

/// More threads than cores, so that threads are preempted while they hold a lock.
pub(crate) fn crowd() {
    for (count, name) in [(10_000, "10,000"), (1_000_000, "1,000,000")] {
        let numbers: Vec<u64> = (0..count).collect();
        row(
            &format!("`check`: {name} keys, u64, 16 threads"),
            rates(roomy(), &numbers, 16, 5, |&key| key.into()),
            "M/s",
            Target::AtLeast(1.2),
        );
    }
}

pub(crate) fn other_algorithms() {
    let (bucket, window) = (Quota::per_minute(1), Quota::per_day(u32::MAX));
    for (name, quota) in [
        ("GCRA", bucket.gcra(1_000_000_000)),
        ("Leaky bucket", bucket.leaky_bucket(1_000_000_000)),
        ("Fixed window", window.fixed_window()),
        ("Sliding window", window.sliding_window()),
    ] {
        let ratio = |[ours, peer]: [f64; 2]| ours / peer;
        let (cell, rates) = cells(quota, 5)
            .into_iter()
            .min_by(|a, b| ratio(a.1).total_cmp(&ratio(b.1)))
            .unwrap();
        row(
            &format!("{name}, worst cell ({cell})"),
            rates,
            "M/s",
            Target::AtLeast(1.0),
        );
    }
}

pub(crate) fn scale() {
    fn slowest(check: impl Fn(u64) -> bool) -> f64 {
        let time = |key| {
            let start = Instant::now();
            assert!(check(key));
            start.elapsed()
        };
        (0..1_000_000).map(time).max().unwrap().as_secs_f64() * 1e6
    }
    let slowest = interleaved(7, |contender| {
        let (ours, peer) = (Limiter::new(roomy()), RateLimiter::keyed(roomy_peer()));
        if contender == 0 {
            slowest(|key| ours.check(key).is_allowed())
        } else {
            slowest(|key| peer.check_key(&key).is_ok())
        }
    });
    row(
        "Slowest call while growing to 1,000,000 keys",
        slowest,
        "µs",
        Target::AtMost(0.1),
    );

    let per_call = interleaved(3, |contender| {
        let (limiter, count, start) = (
            Limiter::new(roomy()),
            [10_000_000u64, 1_000_000][contender],
            Instant::now(),
        );
        assert!((0..count).all(|key| limiter.check(key).is_allowed()));
        start.elapsed().as_secs_f64() * 1e9 / count as f64
    });
    row(
        "Time per call over 10,000,000 distinct keys; the peer is 1,000,000",
        per_call,
        "ns",
        Target::AtMost(2.0),
    );
}
