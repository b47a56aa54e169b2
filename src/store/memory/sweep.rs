//! Reclaiming keys that are whole again, and choosing which to give up at the cap.

use std::{cmp::Reverse, mem};

use hashbrown::HashTable;

use super::{
    growth::Census,
    packed::Packed,
    shard::{Shard, Wide},
    table::Table,
};
use crate::{
    algorithm::Meter,
    store::{State, Step},
    telemetry,
    time::Micros,
};

/// The share spent of a quota that is used up.
const FULL: u16 = 1 << 10;

#[inline]
pub(super) fn share(spent: u64, capacity: u64) -> u16 {
    let capacity = capacity.max(1);
    (spent.min(capacity) * u64::from(FULL) / capacity) as u16
}

/// What forgetting a key would cost. The least goes first.
///
/// A flood is made of keys that have spent little, were never refused, and are new. Even at a limit
/// of 1, where every key has spent all, it therefore evicts itself and not the clients before it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Worth {
    share_spent: u16,
    refused: bool,
    age: Reverse<Micros>,
}

impl Worth {
    /// `None` if the key is whole again, and so worth nothing.
    #[inline]
    fn of(state: &mut State, refused: bool, now: Micros) -> Option<Self> {
        let age = Reverse(state.meter.last_spent());
        state.advance(now);
        let spent = state.meter.spent(&state.quota);
        let share_spent = if state.is_banned {
            FULL + 2
        } else if state.blocked_until > now || state.meter.front() > now {
            FULL + 1
        } else if spent == 0 && state.shelved.is_none() {
            return None;
        } else {
            share(spent, state.quota.capacity())
        };
        Some(Self {
            share_spent,
            refused,
            age,
        })
    }
}

/// A counter while its shard is swept. One with no worth is dropped.
struct Weighed {
    worth: Option<Worth>,
    rule: u32,
    entry: Entry,
}

enum Entry {
    Packed(Packed),
    Wide(Box<Wide>),
}

impl Weighed {
    fn fingerprint(&self) -> u64 {
        match &self.entry {
            Entry::Packed(packed) => packed.fingerprint,
            Entry::Wide(wide) => wide.fingerprint,
        }
    }
}

impl Shard {
    /// Drops the keys that are whole again. If that leaves the shard full, evicts a third of one rule's
    /// keys, so that the cost is spread over many insertions.
    #[cold]
    pub(super) fn sweep(&mut self) {
        let (held, most, now) = (self.len(), self.max_keys, self.latest);
        let quotas = mem::take(&mut self.quotas);
        let mut all = self.weigh_wide();
        all.extend(self.packed.entries().map(|&packed| {
            let known = &quotas[packed.quota()];
            Weighed {
                worth: Worth::of(&mut packed.state(&known.quota), packed.refused(), now),
                rule: known.rule,
                entry: Entry::Packed(packed),
            }
        }));

        let census = census(&all);
        let live: usize = census.values().sum();
        if live >= most - most / 64 {
            let mut needed = most.div_ceil(32);
            for (rule, held) in self.growth.culprits(&census) {
                let count = (held / 3).max(needed).min(held.div_ceil(2));
                self.evict(&mut all, rule, count, |_| true);
                needed = needed.saturating_sub(count);
                if needed == 0 {
                    break;
                }
            }
        } else {
            keep_siblings(&mut all, (most - most / 4).saturating_sub(live));
            // A shard of large keys is full long before it has its most.
            self.growth
                .note_sweep(census, live < most / 2 && self.wide_bytes < 32 * most);
        }
        all.retain(|it| it.worth.is_some());

        let packed = all
            .iter()
            .filter(|it| matches!(it.entry, Entry::Packed(_)))
            .count();
        self.packed = Table::new(room_for(packed, most));
        let mut renumbered = vec![None; quotas.len()];
        for weighed in &all {
            if let Entry::Packed(mut packed) = weighed.entry {
                let known = quotas[packed.quota()];
                let intern = || self.intern(known.quota, known.rule);
                if let Some(new) = *renumbered[packed.quota()].get_or_insert_with(intern) {
                    packed.set_quota(new);
                    self.packed.insert(packed);
                }
            }
        }
        self.refill_wide(all);
        // One more sweep shortly before the shard is full shows which rule is growing at that point.
        let is_early = self.len() < most - most / 6 && !self.growth.has_evicted;
        self.sweep_at = if is_early { most - most / 8 } else { most };
        telemetry::keys_held(self.len() as isize - held as isize);
    }

    /// Drops the wide states that are whole again. If there are none, evicts up to a quarter of one rule's
    /// that have spent at most `ceiling`.
    pub(super) fn trim(&mut self, ceiling: u16, in_use: &[Step]) {
        let held = self.wide.len();
        let mut wide = self.weigh_wide();
        if wide.iter().all(|it| it.worth.is_some())
            && let Some(&(rule, held)) = self.growth.culprits(&census(&wide)).first()
        {
            self.evict(&mut wide, rule, held.div_ceil(4), |it| {
                it.worth.is_some_and(|worth| worth.share_spent <= ceiling)
                    && in_use
                        .iter()
                        .all(|step| step.fingerprint != it.fingerprint())
            });
        }
        wide.retain(|it| it.worth.is_some());
        self.refill_wide(wide);
        telemetry::keys_held(self.wide.len() as isize - held as isize);
    }

    /// Takes the worth of the `count` least of the keys of `rule` that `may_go`.
    fn evict(
        &mut self,
        all: &mut [Weighed],
        rule: u32,
        count: usize,
        may_go: impl Fn(&Weighed) -> bool,
    ) {
        let candidates = all
            .iter_mut()
            .filter(|it| it.rule == rule && it.worth.is_some() && may_go(it));
        let mut worths: Vec<_> = candidates.map(|it| &mut it.worth).collect();
        if count < worths.len() {
            worths.select_nth_unstable(count);
            worths.truncate(count);
        }
        if self.reports_evictions {
            telemetry::evicted(worths.len());
        }
        if !worths.is_empty() {
            self.growth.note_eviction(rule);
        }
        worths.into_iter().for_each(|worth| *worth = None);
    }

    fn weigh_wide(&mut self) -> Vec<Weighed> {
        let now = self.latest;
        (self.wide.drain())
            .map(|mut wide| {
                // A state that is in use by the step in progress reads as whole. Dropping its
                // box is harmless: saving the state makes another.
                let worth = if wide.state.quota.algorithm.keeps_entries() {
                    Worth::of(&mut wide.state, wide.refused, now)
                } else {
                    // On a copy, so that the state still tells when its key last spent.
                    Worth::of(&mut wide.state.clone(), wide.refused, now)
                };
                Weighed {
                    worth,
                    rule: wide.rule,
                    entry: Entry::Wide(wide),
                }
            })
            .collect()
    }

    fn refill_wide(&mut self, kept: Vec<Weighed>) {
        let wide = kept.into_iter().filter_map(|it| match it.entry {
            Entry::Wide(wide) => Some(wide),
            Entry::Packed(_) => None,
        });
        let wide: Vec<_> = wide.collect();
        // Refilling a table, unlike removing from it, leaves no tombstones to make it grow.
        let wanted = match wide.len() {
            0 => 0,
            live => room_for(live, self.max_keys),
        };
        if !(wanted..=wanted * 4).contains(&self.wide.capacity()) {
            self.wide = HashTable::with_capacity(wanted);
        }
        self.wide_bytes = 0;
        for wide in wide {
            self.wide_bytes += wide.bytes();
            self.wide
                .insert_unique(wide.fingerprint, wide, |wide| wide.fingerprint);
        }
    }
}

/// How many keys of some worth each rule has.
fn census(all: &[Weighed]) -> Census {
    let mut rules: Vec<u32> = (all.iter().filter_map(|it| it.worth.map(|_| it.rule))).collect();
    rules.sort_unstable();
    (rules.chunk_by(u32::eq).map(|keys| (keys[0], keys.len()))).collect()
}

/// Keeps up to `room` counters that are whole, [for the sake of](crate::store::SIBLINGS) a sibling that is not.
fn keep_siblings(all: &mut [Weighed], room: usize) {
    let first = |it: &Weighed| Step::first_sibling(it.fingerprint());
    if all.iter().all(|it| first(it) == it.fingerprint()) {
        return;
    }
    let mut live: Vec<u64> = all
        .iter()
        .filter(|it| it.worth.is_some())
        .map(first)
        .collect();
    live.sort_unstable();
    let needed =
        (all.iter_mut()).filter(|it| it.worth.is_none() && live.binary_search(&first(it)).is_ok());
    needed
        .take(room)
        .for_each(|it| it.worth = Some(Worth::default()));
}

/// A table is made for its `live` entries and half as many again.
fn room_for(live: usize, max_keys: usize) -> usize {
    (live + live.div_ceil(2)).max(4).min(max_keys)
}
