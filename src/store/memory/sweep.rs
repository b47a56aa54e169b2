//! Reclaiming keys that are whole again, and choosing which to give up at the cap.

use std::{cmp::Reverse, mem};

use hashbrown::HashTable;

use super::{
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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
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
        let share_spent = if state.blocked_until > now || state.meter.front() > now {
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

/// Clears the `count` least of `worths`, but none above `ceiling`.
fn evict<'a>(worths: impl Iterator<Item = &'a mut Option<Worth>>, count: usize, ceiling: u16) {
    let mut candidates: Vec<_> = worths
        .filter(|worth| worth.is_some_and(|worth| worth.share_spent <= ceiling))
        .collect();
    if count < candidates.len() {
        candidates.select_nth_unstable(count);
        candidates.truncate(count);
    }
    telemetry::evicted(candidates.len());
    candidates.into_iter().for_each(|worth| *worth = None);
}

impl Shard {
    /// Drops the keys that are whole again. If that leaves the shard full, evicts a third, so
    /// that the cost is spread over many insertions.
    #[cold]
    pub(super) fn sweep(&mut self) {
        let (held, now) = (self.len(), self.latest);
        let quotas = mem::take(&mut self.quotas);
        let mut packed: Vec<_> = (self.packed.entries())
            .map(|&slot| {
                (
                    Worth::of(&mut slot.state(&quotas), slot.refused(), now),
                    slot,
                )
            })
            .collect();
        let mut wide = self.weigh_wide();

        let live = count_live(&packed) + count_live(&wide);
        if live >= self.max_keys - self.max_keys / 64 {
            let worths = packed
                .iter_mut()
                .map(|(worth, _)| worth)
                .chain(wide.iter_mut().map(|(worth, _)| worth));
            evict(worths, live / 3, u16::MAX);
        }

        self.packed = Table::new(room_for(count_live(&packed), self.max_keys), self.max_keys);
        let mut renumbered = vec![None; quotas.len()];
        for (_, mut slot) in packed.into_iter().filter(|(worth, _)| worth.is_some()) {
            let old = slot.quota();
            if let Some(new) = *renumbered[old].get_or_insert_with(|| self.intern(quotas[old])) {
                slot.set_quota(new);
                self.packed.insert(slot);
            }
        }
        self.refill_wide(wide);
        telemetry::keys_held(self.len() as isize - held as isize);
    }

    /// Drops the wide states that are whole again or, if there are none, up to a quarter of those
    /// that have spent at most `ceiling`.
    pub(super) fn trim(&mut self, ceiling: u16, in_use: &[Step]) {
        let held = self.wide.len();
        let mut wide = self.weigh_wide();
        if count_live(&wide) == held {
            evict(
                wide.iter_mut()
                    .filter(|(_, wide)| {
                        in_use
                            .iter()
                            .all(|step| step.fingerprint != wide.fingerprint)
                    })
                    .map(|(worth, _)| worth),
                held.div_ceil(4),
                ceiling,
            );
        }
        self.refill_wide(wide);
        telemetry::keys_held(self.wide.len() as isize - held as isize);
    }

    fn weigh_wide(&mut self) -> Vec<(Option<Worth>, Box<Wide>)> {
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
                (worth, wide)
            })
            .collect()
    }

    fn refill_wide(&mut self, wide: Vec<(Option<Worth>, Box<Wide>)>) {
        // Refilling a table, unlike removing from it, leaves no tombstones to make it grow.
        let live = count_live(&wide);
        let wanted = if live > 0 {
            room_for(live, self.max_keys)
        } else {
            0
        };
        if !(wanted..=wanted * 4).contains(&self.wide.capacity()) {
            self.wide = HashTable::with_capacity(wanted);
        }
        self.wide_bytes = 0;
        for (_, wide) in wide.into_iter().filter(|(worth, _)| worth.is_some()) {
            self.wide_bytes += wide.bytes();
            self.wide
                .insert_unique(wide.fingerprint, wide, |wide| wide.fingerprint);
        }
    }
}

fn count_live<T>(entries: &[(Option<Worth>, T)]) -> usize {
    entries.iter().filter(|(worth, _)| worth.is_some()).count()
}

/// A table is made for its `live` entries and half as many again.
fn room_for(live: usize, max_keys: usize) -> usize {
    (live + live.div_ceil(2)).max(4).min(max_keys)
}
