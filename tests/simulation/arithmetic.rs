//! What some charges add up to under a quota, written from the manual's table of algorithms.

use crate::scenario::{DAY, Kind, MONTH, Ms, Quota};

/// Tokens, and the instant that they count from.
pub type Charge = (Ms, f64);

/// The tokens of `charges` that count at `now`. One that is later than `now` counts whole.
pub fn counted(quota: &Quota, mut charges: Vec<Charge>, now: Ms) -> f64 {
    let period = quota.period;
    let since = |from: Ms| -> f64 {
        charges
            .iter()
            .filter(|it| it.0 >= from)
            .map(|it| it.1)
            .sum()
    };
    match quota.kind {
        Kind::FixedWindow => since(now - now % period),
        Kind::Calendar(_) if period == MONTH => {
            let firsts = [0, 31, 59, 90].map(|day| day * DAY);
            since(firsts.into_iter().rfind(|&first| first <= now).unwrap())
        }
        Kind::Calendar(offset) => since(now - (now - offset).rem_euclid(period)),
        Kind::Log => since(now - period + 1),
        Kind::SlidingBuckets(parts) => since(now - now % (period / Ms::from(parts)) - period),
        Kind::SlidingWindow => {
            let start = now - now % period;
            let previous = since(start - period) - since(start);
            since(start) + (previous * (start + period - now) as f64 / period as f64).floor()
        }
        Kind::TokenBucket | Kind::Gcra | Kind::LeakyBucket => {
            charges.sort_by_key(|it| it.0);
            charges.push((now, 0.0));
            let (mut level, mut last) = (0.0, 0);
            for (at, tokens) in charges {
                let at = at.min(now);
                level = (level - drained(quota, at - last)).max(0.0) + tokens;
                last = at;
            }
            level
        }
    }
}

/// The tokens that a bucket gains in `time`.
pub fn drained(quota: &Quota, time: Ms) -> f64 {
    time as f64 * f64::from(quota.count) / quota.period as f64
}
