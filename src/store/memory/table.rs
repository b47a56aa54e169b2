//! A hash table of packed counters.
//!
//! A general table keeps a tag for each entry apart from the entries, which costs a second cache
//! miss. Here an entry starts with its own fingerprint, and is found by linear probing. Fingerprints
//! are a keyed hash, so a client cannot make long runs.

use std::ops::{Index, IndexMut};

use super::packed::Packed;

/// It does not grow by itself: a shard makes a new one when it sweeps.
#[derive(Default)]
pub(super) struct Table {
    /// A fingerprint of 0 marks a free slot. There is always one, which ends every search.
    slots: Box<[Packed]>,
    len: u32,
    capacity: u32,
}

impl Table {
    /// A table for `capacity` entries. It has only a fifth more slots than that: a search then looks at two
    /// slots on average, but a sparser table misses the cache more often, which costs a server more.
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            slots: vec![Packed::FREE; capacity + capacity.div_ceil(5)].into(),
            len: 0,
            capacity: capacity as u32,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn is_full(&self) -> bool {
        self.len == self.capacity
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Packed> {
        self.slots.iter().filter(|slot| !slot.is_free())
    }

    /// The entry's position, which holds until an entry is removed.
    #[inline]
    pub(super) fn find(&self, fingerprint: u64) -> Option<usize> {
        let mut at = self.home(fingerprint);
        loop {
            match self.slots.get(at)? {
                slot if slot.fingerprint == fingerprint => return Some(at),
                slot if slot.is_free() => return None,
                _ => at = self.after(at),
            }
        }
    }

    /// Adds an entry that is not there yet, to a table that is not full.
    pub(super) fn insert(&mut self, entry: Packed) {
        let mut at = self.home(entry.fingerprint);
        while !self.slots[at].is_free() {
            at = self.after(at);
        }
        self.slots[at] = entry;
        self.len += 1;
    }

    /// Frees a slot, and moves back the later entries that a search would no longer reach.
    pub(super) fn remove(&mut self, mut hole: usize) {
        let size = self.slots.len();
        let mut at = self.after(hole);
        while !self.slots[at].is_free() {
            let steps_from = |start: usize| (at + size - start) % size;
            if steps_from(self.home(self.slots[at].fingerprint)) >= steps_from(hole) {
                self.slots[hole] = self.slots[at];
                hole = at;
            }
            at = self.after(at);
        }
        self.slots[hole] = Packed::FREE;
        self.len -= 1;
    }

    /// Uses the low half of the fingerprint, as the high half chose the shard.
    #[inline]
    fn home(&self, fingerprint: u64) -> usize {
        ((u64::from(fingerprint as u32) * self.slots.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.slots.len() {
            0
        } else {
            at + 1
        }
    }
}

impl Index<usize> for Table {
    type Output = Packed;

    #[inline]
    fn index(&self, at: usize) -> &Packed {
        &self.slots[at]
    }
}

impl IndexMut<usize> for Table {
    #[inline]
    fn index_mut(&mut self, at: usize) -> &mut Packed {
        &mut self.slots[at]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_crowded_table_agrees_with_a_set() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let most = random.usize(1..40);
            // Half of these start in the last slot, so that runs wrap round.
            let prints: Vec<u64> = (0..2 * most)
                .map(|index| random.u64(1..) | (0xffff_0000 * (index as u64 % 2)))
                .collect();
            let (mut table, mut set) = (Table::new(most), HashSet::new());
            for _ in 0..300 {
                let print = prints[random.usize(..prints.len())];
                if let Some(at) = table.find(print) {
                    table.remove(at);
                    set.remove(&print);
                } else if !table.is_full() {
                    table.insert(Packed::new(print, 0));
                    set.insert(print);
                }
                for print in &prints {
                    assert_eq!(table.find(*print).is_some(), set.contains(print), "{seed}");
                }
                assert_eq!([table.len(), table.entries().count()], [set.len(); 2]);
            }
        }
    }
}
