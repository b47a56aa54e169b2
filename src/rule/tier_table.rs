//! Tiers by key.

use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
        atomic::{AtomicBool, Ordering},
    },
};

use arc_swap::ArcSwap;

use super::Tier;
use crate::{Key, Quota};

/// So that growing one, which its readers wait for, is brief even with millions of clients.
const SHARDS: usize = 256;

/// Tiers by key, which the app can change while it runs. Clones share the table.
///
/// For a rule by address, make the keys with [`ClientIp::key_of`](crate::key::ClientIp::key_of).
///
/// ```
/// use tower_weir::{Quota, Rule, TierTable, key};
///
/// let clients = TierTable::new();
/// let rule = Rule::new("api", Quota::per_minute(10), key::bearer_token()).tier_table(&clients);
/// // At start-up, from the database:
/// clients.replace([("token-of-acme", Quota::per_minute(1_000))]);
/// // When a client subscribes, and when one leaves:
/// clients.insert("token-of-globex", Quota::per_minute(500));
/// clients.remove("token-of-acme");
/// ```
#[derive(Clone, Default)]
pub struct TierTable(Arc<ArcSwap<Clients>>);

type Shard = HashMap<Key, Box<[Quota]>>;

struct Clients {
    shards: Box<[RwLock<Shard>]>,
    /// Relaxed: it only keeps a warning from repeating.
    has_warned: AtomicBool,
}

impl Default for Clients {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| RwLock::default()).collect(),
            has_warned: AtomicBool::new(false),
        }
    }
}

impl Clients {
    fn shard(&self, key: &Key) -> &RwLock<Shard> {
        &self.shards[key.fingerprint() as usize % SHARDS]
    }

    fn insert(&self, key: Key, tier: &Tier) {
        if !self.has_warned.load(Ordering::Relaxed) && Quota::review(&tier.quotas) {
            self.has_warned.store(true, Ordering::Relaxed);
        }
        write(self.shard(&key)).insert(key, tier.quotas[..].into());
    }
}

// No user code runs under these locks, so poison means nothing.
fn read(shard: &RwLock<Shard>) -> RwLockReadGuard<'_, Shard> {
    shard.read().unwrap_or_else(PoisonError::into_inner)
}

fn write(shard: &RwLock<Shard>) -> RwLockWriteGuard<'_, Shard> {
    shard.write().unwrap_or_else(PoisonError::into_inner)
}

impl TierTable {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces the whole table in one step.
    pub fn replace(&self, clients: impl IntoIterator<Item = (impl Into<Key>, impl Into<Tier>)>) {
        let table = Clients::default();
        for (key, tier) in clients {
            table.insert(key.into(), &tier.into());
        }
        self.0.store(Arc::new(table));
    }

    /// Sets one client's tier, in a time that does not depend on the size of the table.
    pub fn insert(&self, key: impl Into<Key>, tier: impl Into<Tier>) {
        self.0.load().insert(key.into(), &tier.into());
    }

    /// Puts one client back under the rule's own quotas.
    pub fn remove(&self, key: impl Into<Key>) {
        let key = key.into();
        write(self.0.load().shard(&key)).remove(&key);
    }

    pub(crate) fn get(&self, key: &Key) -> Option<Tier> {
        let clients = self.0.load();
        let quotas = smallvec::SmallVec::from_slice(read(clients.shard(key)).get(key)?);
        Some(Tier { quotas })
    }
}

impl fmt::Debug for TierTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clients: usize = self
            .0
            .load()
            .shards
            .iter()
            .map(|shard| read(shard).len())
            .sum();
        f.debug_struct("TierTable")
            .field("clients", &clients)
            .finish()
    }
}
