//! Which rule is filling a shard, so that a flood of keys under one rule evicts its own.

use std::{cmp::Reverse, collections::BTreeMap};

/// How many keys each rule holds.
pub(super) type Census = BTreeMap<u32, usize>;

/// A rule is blamed for the keys that it holds beyond its baseline.
#[derive(Default)]
pub(super) struct Growth {
    /// What each rule held at the last sweep before the shard was full. A rule that has had keys evicted
    /// has none, so what a flood leaves behind is blamed on it too.
    baselines: Census,
    /// Since the shard last had plenty of room.
    pub(super) has_evicted: bool,
}

impl Growth {
    /// The rules of `census`, in the order in which they give up keys: the one most to blame, and then the
    /// largest.
    pub(super) fn culprits(&self, census: &Census) -> Vec<(u32, usize)> {
        let mut rules: Vec<_> = census.iter().map(|(&rule, &held)| (rule, held)).collect();
        rules.sort_unstable_by_key(|&(rule, held)| (Reverse(held), rule));
        let blame = |at: &usize| {
            let (rule, held) = rules[*at];
            let baseline = self.baselines.get(&rule).copied().unwrap_or(0);
            (held.saturating_sub(baseline), Reverse(*at))
        };
        if let Some(worst) = (0..rules.len()).max_by_key(blame) {
            rules[..=worst].rotate_right(1);
        }
        rules
    }

    pub(super) fn note_eviction(&mut self, rule: u32) {
        self.baselines.remove(&rule);
        self.has_evicted = true;
    }

    /// Takes in the `census` of a sweep that evicted nothing.
    pub(super) fn note_sweep(&mut self, census: Census, has_plenty_of_room: bool) {
        if has_plenty_of_room || !self.has_evicted {
            (self.baselines, self.has_evicted) = (census, false);
        }
    }
}
