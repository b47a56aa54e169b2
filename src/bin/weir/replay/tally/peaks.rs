//! The most that each client asks for in any one period.

use std::{collections::VecDeque, time::Duration};

use super::{ClientId, Sample, rank};
use crate::replay::record::Micros;

/// A period slides in this many steps, so a client has no more uses than that to remember.
const STEPS: u64 = 120;

/// For one quota's period.
pub(in crate::replay) struct Peaks {
    period: Micros,
    /// Of the clients that have gone quiet.
    pub(in crate::replay) past: Sample<u64>,
    highest: u64,
}

/// One client's uses in the trailing period.
#[derive(Default)]
pub(in crate::replay) struct Trail {
    /// A step, and what was spent in it. Many clients come only once, and need no more than this.
    latest: (u64, u64),
    earlier: VecDeque<(u64, u64)>,
    sum: u64,
    peak: u64,
}

impl Peaks {
    pub(in crate::replay) fn new(period: Duration) -> Self {
        Self {
            period: period.as_micros() as Micros,
            past: Sample::default(),
            highest: 0,
        }
    }

    /// Times that are a period apart are always `STEPS` apart.
    fn step(&self, time: Micros) -> u64 {
        // This wraps only for a period of microseconds, thousands of years from now.
        (time / self.period).wrapping_mul(STEPS) % (1 << 63)
            + time % self.period * STEPS / self.period
    }

    /// `time` never goes back.
    pub(in crate::replay) fn add(&self, trail: &mut Trail, time: Micros, cost: u64) {
        let now = self.step(time);
        if trail.latest.0 + STEPS <= now {
            trail.earlier.clear();
            (trail.latest, trail.sum) = ((now, 0), 0);
        } else if trail.latest.0 < now {
            while let Some(&(step, cost)) = trail.earlier.front()
                && step + STEPS <= now
            {
                trail.earlier.pop_front();
                trail.sum = trail.sum.saturating_sub(cost);
            }
            trail.earlier.push_back(trail.latest);
            trail.latest = (now, 0);
        }
        trail.latest.1 = trail.latest.1.saturating_add(cost);
        trail.sum = trail.sum.saturating_add(cost);
        trail.peak = trail.peak.max(trail.sum);
    }

    pub(in crate::replay) fn is_over(&self, trail: &Trail, time: Micros) -> bool {
        trail.latest.0 + STEPS <= self.step(time)
    }

    /// Keeps the peak of a trail that is to be forgotten.
    pub(in crate::replay) fn close(&mut self, client: ClientId, trail: &Trail) {
        self.highest = self.highest.max(trail.peak);
        if let Some(past) = self.past.entry(client) {
            *past = trail.peak.max(*past);
        }
    }

    /// The peak that each share of the clients, in thousandths, stays within.
    pub(in crate::replay) fn within<const N: usize>(&self, shares: [u64; N]) -> [u64; N] {
        let mut peaks: Vec<u64> = self.past.values().copied().collect();
        peaks.sort_unstable();
        shares.map(|permille| match permille {
            1_000 => self.highest,
            _ => (peaks.get(rank(peaks.len() as u64, permille) as usize - 1)).map_or(0, |&it| it),
        })
    }
}
