//! Something for each client, or for a fair sample of them when there are too many.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hasher},
};

use tower_weir::Key;

const MAX_CLIENTS: usize = 100_000;

/// Stands in for a key. It is the same in every run, so a sample is too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::replay) struct ClientId(u64);

impl ClientId {
    pub(in crate::replay) fn of(key: &Key) -> Self {
        let mut hasher = DefaultHasher::new();
        hasher.write(&key.to_bytes());
        Self(hasher.finish())
    }
}

/// It keeps the clients whose ids end in `halvings` zero bits. So one that is kept has been from its
/// first request, and the rest are as likely to be like it as not.
#[derive(Default)]
pub(in crate::replay) struct Sample<V = ()> {
    kept: HashMap<ClientId, V>,
    halvings: u32,
}

impl<V: Default> Sample<V> {
    pub(in crate::replay) fn entry(&mut self, client: ClientId) -> Option<&mut V> {
        let is_kept = |client: &ClientId, halvings| client.0.trailing_zeros() >= halvings;
        while self.kept.len() == MAX_CLIENTS
            && is_kept(&client, self.halvings)
            && !self.kept.contains_key(&client)
        {
            self.halvings += 1;
            self.kept.retain(|it, _| is_kept(it, self.halvings));
        }
        is_kept(&client, self.halvings).then(|| self.kept.entry(client).or_default())
    }

    pub(in crate::replay) fn clients(&self) -> u64 {
        (self.kept.len() as u64) << self.halvings
    }

    pub(in crate::replay) fn is_exact(&self) -> bool {
        self.halvings == 0
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &V> {
        self.kept.values()
    }
}
