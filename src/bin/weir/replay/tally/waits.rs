//! How long delayed requests waited.

use std::{collections::BTreeMap, time::Duration};

use super::rank;

/// How many waits there were of each length, in microseconds to three figures.
#[derive(Default)]
pub(in crate::replay) struct Waits {
    counts: BTreeMap<u64, u64>,
    pub(in crate::replay) longest: Duration,
}

impl Waits {
    pub(in crate::replay) fn add(&mut self, wait: Duration) {
        let micros = wait.as_micros() as u64;
        let unit = 10_u64.pow(micros.checked_ilog10().unwrap_or(0).saturating_sub(2));
        *self.counts.entry(micros - micros % unit).or_default() += 1;
        self.longest = self.longest.max(wait);
    }

    /// The wait that this share of them, in thousandths, does not exceed.
    pub(in crate::replay) fn within(&self, permille: u64) -> Duration {
        let mut left = rank(self.counts.values().sum(), permille);
        let found = self.counts.iter().find(|&(_, &count)| {
            left = left.saturating_sub(count);
            left == 0
        });
        Duration::from_micros(found.map_or(0, |(&micros, _)| micros))
    }
}
