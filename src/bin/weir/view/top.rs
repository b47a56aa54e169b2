//! Finds the keys with the highest counts among any number of keys, in fixed memory.

use std::{borrow::Borrow, collections::HashMap, hash::Hash, mem};

use super::Counts;

/// When the table is full, it evicts the lighter half of its keys. A key that is added later may be one
/// of those, so it is credited with the highest weight that was evicted. That keeps a new heavy key
/// from being evicted again and again, and bounds the [`error`](Self::error) at twice the total weight
/// divided by the capacity.
pub(crate) struct Top<K, V = ()> {
    entries: HashMap<K, Entry<V>>,
    capacity: usize,
    weight: fn(&Counts) -> u64,
    error: u64,
}

struct Entry<V> {
    counts: Counts,
    credit: u64,
    value: V,
}

impl<K: Hash + Ord, V> Top<K, V> {
    pub(crate) fn new(capacity: usize, weight: fn(&Counts) -> u64) -> Self {
        Self {
            entries: HashMap::new(),
            capacity,
            weight,
            error: 0,
        }
    }

    /// An upper bound on how much weight is missing from any key's counts. No key is ever overcounted.
    pub(crate) fn error(&self) -> u64 {
        self.error
    }

    /// `describe` is called for a key that is new.
    pub(crate) fn add<Q>(&mut self, key: &Q, counts: Counts, describe: impl FnOnce() -> V)
    where
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
        K: Borrow<Q>,
    {
        if let Some(entry) = self.entries.get_mut(key) {
            return entry.counts += counts;
        }
        if self.entries.len() == self.capacity {
            self.forget();
        }
        let (credit, value) = (self.error, describe());
        (self.entries).insert(
            key.to_owned(),
            Entry {
                counts,
                credit,
                value,
            },
        );
    }

    fn forget(&mut self) {
        let most = |it: &Entry<V>| (self.weight)(&it.counts) + it.credit;
        let mut weights: Vec<_> = self.entries.values().map(most).collect();
        let median = *weights.select_nth_unstable(self.capacity / 2).1;
        self.entries.retain(|_, entry| most(entry) > median);
        self.error = median;
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&K, Counts, &V)> {
        (self.entries.iter()).map(|(key, it)| (key, it.counts, &it.value))
    }

    /// Empties the table, and returns the `count` keys with the most refusals. Ties go to the key
    /// with more delays.
    pub(crate) fn take(&mut self, count: usize) -> Vec<(K, (Counts, V))> {
        let entries = mem::take(&mut self.entries).into_iter();
        let mut entries: Vec<_> = entries
            .map(|(key, it)| (key, (it.counts, it.value)))
            .collect();
        let order = |counts: &Counts| (counts.refused, counts.delayed);
        entries.sort_unstable_by(|(a, (of_a, _)), (b, (of_b, _))| {
            (order(of_b), a).cmp(&(order(of_a), b))
        });
        entries.truncate(count);
        entries
    }
}
