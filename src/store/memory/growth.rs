//! Which rule is filling a shard, so that a flood of keys under one rule evicts its own.

use std::{cmp::Reverse, collections::HashMap};

/// What the sweeps of one shard have seen of each rule.
#[derive(Default)]
pub(super) struct Growth(HashMap<u32, Record>);

#[derive(Clone, Copy, Default)]
struct Record {
    /// After the last sweep.
    kept: usize,
    /// Since the shard last had plenty of room.
    evicted: usize,
}

impl Growth {
    /// The rules of `census`, in the order in which they give up keys.
    ///
    /// First comes the one that has grown the most since the last sweep, counting what it has lost before.
    /// So a flood that has ended is still cleared away first. The largest come next.
    pub(super) fn culprits(&self, census: &HashMap<u32, usize>) -> Vec<(u32, usize)> {
        let mut rules: Vec<_> = census.iter().map(|(&rule, &held)| (rule, held)).collect();
        rules.sort_unstable_by_key(|&(rule, held)| (Reverse(held), rule));
        let blame = |at: &usize| {
            let (rule, held) = rules[*at];
            let record = self.0.get(&rule).copied().unwrap_or_default();
            (
                held.saturating_sub(record.kept) + record.evicted,
                Reverse(*at),
            )
        };
        if let Some(worst) = (0..rules.len()).max_by_key(blame) {
            rules[..=worst].rotate_right(1);
        }
        rules
    }

    pub(super) fn note_eviction(&mut self, rule: u32, keys: usize) {
        let record = self.0.entry(rule).or_default();
        record.evicted = record.evicted.saturating_add(keys);
        record.kept = record.kept.saturating_sub(keys);
    }

    pub(super) fn has_evicted(&self) -> bool {
        self.0.values().any(|record| record.evicted > 0)
    }

    /// Starts again from what a sweep has left. If that `is_little`, past evictions are forgotten.
    pub(super) fn restart(&mut self, census: HashMap<u32, usize>, is_little: bool) {
        let evicted = |rule| {
            self.0
                .get(&rule)
                .filter(|_| !is_little)
                .map_or(0, |it| it.evicted)
        };
        let record = |(rule, kept)| {
            (
                rule,
                Record {
                    kept,
                    evicted: evicted(rule),
                },
            )
        };
        self.0 = census.into_iter().map(record).collect();
    }
}
