//! The heaviest of any number of keys, in fixed memory.

use std::{borrow::Borrow, collections::HashMap, hash::Hash, mem};

use super::Counts;

/// When it is full, it forgets the lighter half. A key that comes later may have been among those, so it is
/// credited with the most that one of them weighed. That keeps a new heavy key from being forgotten again and
/// again, and holds the [`error`](Self::error) to twice the total weight over the capacity.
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

    /// The most weight that any key's counts lack. None has too much.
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

    /// Empties it, and returns the `count` that were refused most, or else delayed.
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
