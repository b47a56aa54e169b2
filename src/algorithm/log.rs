//! Sliding log and sliding buckets. The second is a log whose entries expire, and so merge, by
//! sub-window.

use std::collections::VecDeque;

use super::{
    Charged, Meter,
    math::{div_ceil, product, window_start},
};
use crate::{Quota, quota::Algorithm, time::Micros};

/// The largest count that a log tracks charge by charge. Above it, this many sub-windows bound the
/// log's size and still hold the rate to one part in a million.
const MAX_EXACT: u32 = 1 << 20;

/// How many entries a log can have beyond twice its count, and how many sub-windows it then keeps.
const MAX_EXCESS: u64 = 1_024;

/// The charges that still count, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Log {
    pub(crate) now: Micros,
    /// The sum of the entries' costs.
    pub(crate) total: u64,
    pub(crate) entries: VecDeque<Entry>,
}

/// Charges that expire together, and the time of the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) at: Micros,
    pub(crate) cost: u32,
}

/// When a charge at `at` stops counting.
pub(super) fn expiry(quota: &Quota, at: Micros) -> Micros {
    let parts = u64::from(match quota.algorithm {
        Algorithm::SlidingBuckets => quota.size,
        _ if quota.count > MAX_EXACT.into() => MAX_EXACT,
        _ => return at + quota.period,
    });
    let start = window_start(at, quota.period);
    let part = (product(at - start, parts) / u128::from(quota.period)) as u64;
    start + div_ceil(product(part + 1, quota.period), parts) + quota.period
}

impl Meter for Log {
    fn advance(&mut self, quota: &Quota, now: Micros) {
        self.now = self.now.max(now);
        while let Some(oldest) = self.entries.front()
            && expiry(quota, oldest.at) <= self.now
        {
            self.total -= u64::from(oldest.cost);
            self.entries.pop_front();
        }
        if self.entries.capacity() > 4 * self.entries.len().max(4) {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }

    fn front(&self) -> Micros {
        self.entries
            .back()
            .map_or(self.now, |last| last.at.max(self.now))
    }

    fn spent(&self, _: &Quota) -> u64 {
        self.total
    }

    fn earliest(&self, quota: &Quota, room: u64) -> Micros {
        let mut counted = self.total;
        let last_to_expire = match room {
            _ if counted <= room => None,
            0 => self.entries.back(),
            _ => self.entries.iter().find(|entry| {
                counted -= u64::from(entry.cost);
                counted <= room
            }),
        };
        self.front()
            .max(last_to_expire.map_or(0, |entry| expiry(quota, entry.at)))
    }

    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64) {
        // Only a soft limit gets so far past its count. Merging by sub-windows then bounds the log's size.
        let (cost, is_full) = (
            cost as u32,
            self.entries.len() as u64 >= 2 * quota.count + MAX_EXCESS,
        );
        let part = |at| window_start(at, quota.period.div_ceil(MAX_EXCESS));
        match self.entries.back_mut() {
            _ if cost == 0 => {}
            Some(last)
                if (is_full && part(last.at) == part(at))
                    || expiry(quota, last.at) == expiry(quota, at) =>
            {
                let cost = cost.min(u32::MAX - last.cost);
                *last = Entry {
                    at,
                    cost: last.cost + cost,
                };
                self.total += u64::from(cost);
            }
            _ => {
                self.entries.push_back(Entry { at, cost });
                self.total += u64::from(cost);
            }
        }
    }

    fn refund(&mut self, quota: &Quota, charged: Charged, cost: u64) {
        let index = self.entries.partition_point(|entry| entry.at < charged.at);
        if let Some(entry) = self.entries.get_mut(index)
            && expiry(quota, entry.at) == expiry(quota, charged.at)
        {
            let cost = (cost as u32).min(entry.cost);
            entry.cost -= cost;
            self.total -= u64::from(cost);
            if entry.cost == 0 {
                self.entries.remove(index);
            }
        }
    }

    fn credit(&mut self, quota: &Quota, mut cost: u64) {
        while let Some(&Entry { at, cost: held }) = self.entries.back().filter(|_| cost > 0) {
            self.total -= u64::from(held);
            self.entries.pop_back();
            self.charge(quota, at, u64::from(held).saturating_sub(cost));
            cost = cost.saturating_sub(held.into());
        }
    }

    fn rewind(&mut self, _: &Quota, from: Micros, to: Micros) {
        self.now = to;
        for entry in &mut self.entries {
            entry.at = entry.at.saturating_sub(from - to);
        }
    }
}
