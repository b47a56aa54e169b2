//! A map that forgets what has not been used lately.

use std::mem;

use hashbrown::HashTable;

/// What a table of 32,768 slots holds.
const GENERATION: usize = 28_672;

/// By fingerprint. An entry stays until more than [`GENERATION`] others have been used after it, and
/// there are never more than twice as many.
#[derive(Default)]
pub(super) struct Recent<T> {
    young: Generation<T>,
    old: Generation<T>,
}

/// Entries lie in order of arrival, so that a stream of new ones does not miss the cache.
#[derive(Default)]
struct Generation<T> {
    positions: HashTable<u16>,
    entries: Vec<(u64, T)>,
}

impl<T> Generation<T> {
    #[inline]
    fn position(&self, id: u64) -> Option<usize> {
        let is_it = |&at: &u16| self.entries[usize::from(at)].0 == id;
        self.positions.find(id, is_it).map(|&at| at.into())
    }
}

impl<T: Default> Recent<T> {
    /// The entry for `id`, which starts as the default.
    #[inline]
    pub(super) fn get(&mut self, id: u64) -> &mut T {
        let at = self.young.position(id).unwrap_or_else(|| self.add(id));
        &mut self.young.entries[at].1
    }

    fn add(&mut self, id: u64) -> usize {
        let kept = (self.old.position(id)).map(|at| mem::take(&mut self.old.entries[at].1));
        if self.young.entries.len() == GENERATION {
            mem::swap(&mut self.young, &mut self.old);
            self.young.positions.clear();
            self.young.entries.clear();
        }
        let Generation { positions, entries } = &mut self.young;
        let at = entries.len();
        entries.push((id, kept.unwrap_or_default()));
        positions.insert_unique(id, at as u16, |&at| entries[usize::from(at)].0);
        at
    }
}
