//! Who or what was hit most.

use std::{borrow::Borrow, cmp::Reverse, collections::HashMap, hash::Hash};

use super::Counts;

const MAX_ENTRIES: usize = 10_000;

/// When it is full, the half that were hit least are forgotten. Counts are then lower bounds.
pub(in crate::replay) struct Top<K, V = ()> {
    entries: HashMap<K, (Counts, V)>,
    pub(in crate::replay) has_forgotten: bool,
}

impl<K, V> Default for Top<K, V> {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            has_forgotten: false,
        }
    }
}

impl<K: Hash + Ord, V> Top<K, V> {
    /// `describe` is called for one that is new.
    pub(in crate::replay) fn add<Q>(
        &mut self,
        key: &Q,
        counts: Counts,
        describe: impl FnOnce() -> V,
    ) where
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
        K: Borrow<Q>,
    {
        if let Some((total, _)) = self.entries.get_mut(key) {
            return *total += counts;
        }
        if self.entries.len() == MAX_ENTRIES {
            let kept = self.take(MAX_ENTRIES / 2);
            self.entries.extend(kept);
            self.has_forgotten = true;
        }
        self.entries.insert(key.to_owned(), (counts, describe()));
    }

    /// Empties it, and returns the `count` that were hit most.
    pub(in crate::replay) fn take(&mut self, count: usize) -> Vec<(K, (Counts, V))> {
        let mut entries: Vec<_> = self.entries.drain().collect();
        let order = |counts: &Counts| Reverse((counts.refused, counts.delayed));
        entries.sort_unstable_by(|(a, (of_a, _)), (b, (of_b, _))| {
            (order(of_a), a).cmp(&(order(of_b), b))
        });
        entries.truncate(count);
        entries
    }
}
