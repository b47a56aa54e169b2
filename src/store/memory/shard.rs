//! The keys behind one lock.

use std::mem;

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{
    growth::Growth,
    packed::{MAX_QUOTAS, Narrow, Packed},
    table::Table,
};
use crate::{
    Quota,
    algorithm::{AnyMeter, Entry},
    quota::Algorithm,
    store::{State, Step},
    telemetry,
    time::Micros,
};

/// A key is in one of two tables: packed if it can be, and otherwise wide.
///
/// The order is fixed so that `latest` shares the lock's cache line, and the packed table's address
/// lies on the next, which is seldom written. A core can then fetch a key and the lock at once.
#[repr(C)]
pub(super) struct Shard {
    /// The latest clock reading. A thread that read the clock and then lost the race for the lock
    /// uses this instead, so time in a shard never steps back.
    pub(super) latest: Micros,
    pub(super) wide: HashTable<Box<Wide>>,
    pub(super) wide_bytes: usize,
    pub(super) max_keys: usize,
    pub(super) packed: Table,
    /// The quotas that packed states refer to by index.
    pub(super) quotas: SmallVec<[RuleQuota; 1]>,
    /// How many keys it holds when it is next swept, unless a table fills up before that.
    pub(super) sweep_at: usize,
    pub(super) growth: Growth,
    pub(super) reports_evictions: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct RuleQuota {
    pub(super) quota: Quota,
    pub(super) rule: u32,
}

/// A log, a blocked key, one with a shelved count, or numbers too large to pack.
pub(super) struct Wide {
    pub(super) fingerprint: u64,
    pub(super) rule: u32,
    pub(super) refused: bool,
    pub(super) state: State,
}

impl Wide {
    pub(super) fn bytes(&self) -> usize {
        const TABLE_AND_ALLOCATOR: usize = 48;
        let entries = |state: &State| match &state.meter {
            AnyMeter::Log(log) => log.entries.capacity() * size_of::<Entry>(),
            _ => 0,
        };
        let shelved = self.state.shelved.as_deref();
        let shelved = shelved.map_or(0, |state| size_of::<State>() + entries(state));
        size_of::<Self>() + TABLE_AND_ALLOCATOR + entries(&self.state) + shelved
    }
}

impl Shard {
    pub(super) fn new(max_keys: usize) -> Self {
        Self {
            latest: 0,
            packed: Table::default(),
            quotas: SmallVec::new(),
            wide: HashTable::new(),
            wide_bytes: 0,
            max_keys,
            sweep_at: max_keys,
            growth: Growth::default(),
            reports_evictions: true,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.packed.len() + self.wide.len()
    }

    /// Whether a key that is not packed is wide, or would be if it were added.
    #[cold]
    pub(super) fn needs_whole_state(&self, fingerprint: u64, algorithm: Algorithm) -> bool {
        let is_key = |wide: &Wide| wide.fingerprint == fingerprint;
        algorithm.keeps_entries()
            // Room for the most quotas that are decided in place, so that `add` finds some.
            || self.quotas.len() + 4 > MAX_QUOTAS
            || self.wide.find(fingerprint, |wide| is_key(wide)).is_some()
    }

    /// Adds a key that does not [need a whole state](Self::needs_whole_state).
    pub(super) fn add(&mut self, fingerprint: u64, under: RuleQuota, counter: &Narrow) {
        // This renumbers the quotas, so it comes first.
        self.make_room();
        if let Some(quota) = self.intern(under.quota, under.rule) {
            let mut entry = Packed::new(fingerprint, quota);
            entry.set(counter);
            self.packed.insert(entry);
            telemetry::keys_held(1);
        }
    }

    /// The key's state, which must be handed back to [`save`](Self::save).
    pub(super) fn load(&mut self, fingerprint: u64) -> State {
        if let Some(at) = self.packed.find(fingerprint) {
            let packed = &self.packed[at];
            return packed.state(&self.quotas[packed.quota()].quota);
        }
        let Some(wide) = self
            .wide
            .find_mut(fingerprint, |wide| wide.fingerprint == fingerprint)
        else {
            return State::default();
        };
        self.wide_bytes -= wide.bytes();
        let state = mem::take(&mut wide.state);
        self.wide_bytes += wide.bytes();
        state
    }

    pub(super) fn save(&mut self, step: &Step, state: State, refused: bool) {
        let (fingerprint, live) = (step.fingerprint, state.expiry() > self.latest);
        // Overwrite in place where the state stays in its table.
        let packed = live.then(|| self.pack(step, &state, refused)).flatten();
        if let Some(at) = self.packed.find(fingerprint) {
            if let Some(packed) = packed {
                self.packed[at] = packed;
                return;
            }
            self.packed.remove(at);
            telemetry::keys_held(-1);
        } else if let Ok(mut entry) = self
            .wide
            .find_entry(fingerprint, |wide| wide.fingerprint == fingerprint)
        {
            let wide = entry.get_mut();
            self.wide_bytes -= wide.bytes();
            if live && packed.is_none() {
                (wide.state, wide.refused) = (state, refused);
                self.wide_bytes += wide.bytes();
                return;
            }
            entry.remove();
            telemetry::keys_held(-1);
        }
        if live {
            self.insert(step, state, refused);
        }
    }

    fn insert(&mut self, step: &Step, state: State, refused: bool) {
        // This renumbers the quotas, so it comes before packing.
        self.make_room();
        if let Some(slot) = self.pack(step, &state, refused) {
            self.packed.insert(slot);
        } else {
            let wide = Box::new(Wide {
                fingerprint: step.fingerprint,
                rule: step.rule,
                refused,
                state,
            });
            self.wide_bytes += wide.bytes();
            self.wide
                .insert_unique(step.fingerprint, wide, |wide| wide.fingerprint);
        }
        telemetry::keys_held(1);
    }

    fn pack(&mut self, step: &Step, state: &State, refused: bool) -> Option<Packed> {
        let counter = Narrow::of(state, self.latest)?;
        let mut slot = Packed::new(step.fingerprint, self.intern(state.quota, step.rule)?);
        slot.set(&counter);
        slot.set_refused(refused);
        Some(slot)
    }

    pub(super) fn intern(&mut self, quota: Quota, rule: u32) -> Option<usize> {
        // With thousands of rules, it is better to mistake a key's rule than not to pack it.
        let is_crowded = self.quotas.len() >= MAX_QUOTAS / 2;
        let find = |rule: Option<u32>| {
            (self.quotas.iter())
                .position(|it| rule.is_none_or(|rule| it.rule == rule) && it.quota == quota)
        };
        let known = find(Some(rule)).or_else(|| is_crowded.then(|| find(None))?);
        known.or_else(|| {
            (self.quotas.len() < MAX_QUOTAS).then(|| {
                self.quotas.push(RuleQuota { quota, rule });
                self.quotas.len() - 1
            })
        })
    }

    /// Sweeps instead of letting a table grow by itself, so that dead keys never cause growth.
    #[inline]
    fn make_room(&mut self) {
        let wide_is_full = !self.wide.is_empty() && self.wide.len() == self.wide.capacity();
        if self.len() >= self.sweep_at || self.packed.is_full() || wide_is_full {
            self.sweep();
        }
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        telemetry::keys_held(-(self.len() as isize));
    }
}
