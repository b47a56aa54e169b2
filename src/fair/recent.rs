//! A map that forgets what has not been used lately.

use std::mem;

use hashbrown::{HashTable, hash_table::Entry};

/// What a table of 32,768 slots holds.
const GENERATION: usize = 28_672;

/// By fingerprint. An entry stays until more than [`GENERATION`] others have been used after it, and
/// there are never more than twice as many.
#[derive(Default)]
pub(super) struct Recent<T> {
    young: HashTable<(u64, T)>,
    old: HashTable<(u64, T)>,
}

impl<T: Default> Recent<T> {
    /// The entry for `id`, which starts as the default.
    #[inline]
    pub(super) fn get(&mut self, id: u64) -> &mut T {
        if self.young.len() == GENERATION {
            mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        let is_it = |entry: &(u64, T)| entry.0 == id;
        let entry = match self.young.entry(id, is_it, |entry| entry.0) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => {
                let kept = self.old.find_mut(id, is_it);
                entry.insert((id, kept.map(|it| mem::take(&mut it.1)).unwrap_or_default()))
            }
        };
        &mut entry.into_mut().1
    }
}
