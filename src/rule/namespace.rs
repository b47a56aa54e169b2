//! Noticing layers that share counters by accident.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

use super::Tier;
use crate::{error::Quoted, store::StoreId, sync::lock};

/// The namespaces that layers in this process have named on a store.
static IN_USE: Mutex<Vec<Weak<Namespace>>> = Mutex::new(Vec::new());

/// One layer's use of a namespace. Its clones, and the rules that replace its own, keep it.
#[derive(Default)]
pub(crate) struct Namespace {
    pub(crate) name: String,
    store: Option<StoreId>,
    /// The quotas of each of the layer's rules, by name.
    rules: Mutex<HashMap<String, Tier>>,
}

impl Namespace {
    pub(crate) fn new(name: &str, store: Option<StoreId>) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            store,
            rules: Mutex::default(),
        })
    }

    pub(super) fn set_rules(&self, rules: HashMap<String, Tier>) {
        *lock(&self.rules) = rules;
    }

    /// Adds this to the namespaces in use, and warns if another layer counts one of its rules there
    /// under other quotas. The layer that this one was made from, `former`, is not another.
    pub(crate) fn announce(self: &Arc<Self>, former: &Arc<Self>) {
        let mut in_use = lock(&IN_USE);
        in_use.retain(|other| other.strong_count() > 0);
        let others: Vec<_> = (in_use.iter().filter_map(Weak::upgrade))
            .filter(|other| {
                self.store.is_some() && (&other.store, &other.name) == (&self.store, &self.name)
            })
            .filter(|other| !Arc::ptr_eq(other, former))
            .collect();
        in_use.push(Arc::downgrade(self));
        drop(in_use);

        let own = lock(&self.rules).clone();
        let clash = |other: &Arc<Self>| {
            let theirs = lock(&other.rules);
            own.iter()
                .find(|(name, tier)| theirs.get(*name).is_some_and(|it| it != *tier))
        };
        if let Some((rule, _)) = others.iter().find_map(clash) {
            tracing::warn!(
                "Two layers count the rule {} in the namespace {} of one store, under different \
                 quotas, so each one's requests use up the other's. Give each layer a namespace of \
                 its own.",
                Quoted(rule),
                Quoted(&self.name),
            );
        }
    }
}
