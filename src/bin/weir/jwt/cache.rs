//! Tokens that have been verified, in bounded memory.

use std::{mem, sync::Mutex};

use hashbrown::HashTable;
use tower_weir::__sidecar::Claims;

use crate::sync::lock;

const SHARDS: usize = 64;

/// The memory budget of all shards together. Half of it holds about 40,000 tokens with two short claims each.
const MAX_BYTES: usize = 32 << 20;

/// The bytes that an entry takes apart from its claims, in a table that has just doubled in size.
const ENTRY_BYTES: usize = 3 * size_of::<Entry>();

/// A token's SHA-256. The token itself is a secret, and can be long.
pub(super) type Digest = [u8; 32];

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) token: Digest,
    /// The digest of the key that signed the token.
    pub(super) signer: [u8; 32],
    /// In seconds since the Unix epoch.
    pub(super) expires_at: f64,
    pub(super) claims: Claims,
}

/// Only verified tokens are inserted, so forged ones cannot evict them.
pub(super) struct Cache([Mutex<Shard>; SHARDS]);

/// A cache of two generations. When `recent` is full it replaces `older`. A token that is found in
/// `older` moves back to `recent`.
#[derive(Default)]
struct Shard {
    recent: HashTable<Entry>,
    older: HashTable<Entry>,
    bytes: usize,
}

fn hash(token: &Digest) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| token[at]))
}

impl Cache {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }

    pub(super) fn find(&self, token: &Digest) -> Option<Entry> {
        let (mut shard, is_it) = (lock(self.shard(token)), |it: &Entry| it.token == *token);
        if let Some(entry) = shard.recent.find(hash(token), is_it) {
            return Some(entry.clone());
        }
        let (entry, _) = shard.older.find_entry(hash(token), is_it).ok()?.remove();
        shard.insert(entry.clone());
        Some(entry)
    }

    pub(super) fn insert(&self, entry: Entry) {
        lock(self.shard(&entry.token)).insert(entry);
    }

    fn shard(&self, token: &Digest) -> &Mutex<Shard> {
        &self.0[usize::from(token[8]) % SHARDS]
    }
}

impl Shard {
    fn insert(&mut self, entry: Entry) {
        let bytes = ENTRY_BYTES + entry.claims.size();
        if self.bytes + bytes > MAX_BYTES / SHARDS / 2 {
            (self.older, self.bytes) = (mem::take(&mut self.recent), 0);
        }
        self.bytes += bytes;
        let slot = (self.recent).entry(
            hash(&entry.token),
            |it| it.token == entry.token,
            |it| hash(&it.token),
        );
        slot.insert(entry);
    }
}

#[cfg(test)]
mod tests {
    use sha2::{Digest as _, Sha256};

    use super::*;

    #[test]
    fn a_token_in_use_outlasts_any_number_of_others_in_bounded_memory() {
        let entry = |number: u32| Entry {
            token: Sha256::digest(number.to_le_bytes()).into(),
            signer: [0; 32],
            expires_at: 0.0,
            claims: Claims::default(),
        };
        let (cache, in_use) = (Cache::new(), entry(0));
        cache.insert(in_use.clone());
        for number in 1..300_000 {
            cache.insert(entry(number));
            assert!(number % 10_000 != 0 || cache.find(&in_use.token).is_some());
        }
        assert!(cache.find(&entry(1).token).is_none());
        let bytes = |it: &Mutex<Shard>| {
            let shard = lock(it);
            shard.recent.allocation_size() + shard.older.allocation_size()
        };
        assert!(cache.0.iter().map(bytes).sum::<usize>() <= MAX_BYTES);
    }
}
