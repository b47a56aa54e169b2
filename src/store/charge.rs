//! What a store is asked to do.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    sync::{Arc, LazyLock},
};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::Outcome;
use crate::{
    Key, Quota,
    algorithm::{Receipt, Take},
    time::Micros,
};

/// One step on one key's counter. [`settle`](super::settle) knows how to carry it out.
#[derive(Clone, Debug)]
pub struct Charge {
    pub(crate) rule: Arc<RuleId>,
    /// Which of the rule's quotas, counting from the one with the longest period.
    pub(crate) index: u8,
    pub(crate) key: Key,
    pub(crate) quota: Quota,
    pub(crate) action: Action,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    /// Spend if it fits.
    Take(Take),
    /// Spend whether it fits or not.
    Spend(u32),
    /// Give back a charge for a request that ran.
    Refund(u32, Receipt),
    /// Give back a slot for a request that will not run.
    Cancel(u32, Receipt),
    /// Admit nothing for this long.
    Pause(Micros),
    /// Forget the key.
    Reset,
}

impl Charge {
    /// Names the counter as `namespace:rule:index`, in letters, digits and `%-._:` only.
    ///
    /// There is one [`State`](super::State) for each counter and key.
    pub fn counter(&self) -> String {
        format!("{}:{}", self.rule.path, self.index)
    }

    /// Whose counter it is.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// Stands in for the counter and the key within this process.
    #[inline]
    pub(crate) fn fingerprint(&self) -> u64 {
        self.key.fingerprint(self.rule.salt(self.index))
    }

    /// Whether every request that is charged on one of the two is charged on the other. Only then
    /// may a wait for one book the other in the future, as no one else is held up by that.
    pub(crate) fn travels_with(&self, other: &Self) -> bool {
        self.rule.scope == other.rule.scope && self.key == other.key
    }

    /// Another step on the same counter and key.
    pub(crate) fn with(&self, action: Action) -> Self {
        Self {
            action,
            ..self.clone()
        }
    }

    /// The tokens that this charge spends if it is admitted.
    pub(crate) fn cost(&self) -> u32 {
        match self.action {
            Action::Take(take) => take.cost.try_into().unwrap_or(u32::MAX),
            _ => 0,
        }
    }

    /// A count of 0 refuses even a look.
    pub(crate) fn only_looks(&self) -> bool {
        matches!(self.action, Action::Take(Take { cost: 0, .. })) && self.quota.capacity() > 0
    }

    /// The step that gives back this charge, which was admitted with `outcome` but will not run.
    pub(crate) fn cancellation(&self, outcome: &Outcome) -> Self {
        self.with(Action::Cancel(self.cost(), outcome.receipt()))
    }
}

/// A rule's name within a namespace.
#[derive(Debug)]
pub(crate) struct RuleId {
    pub(crate) name: Box<str>,
    /// `namespace:rule`, each part percent-encoded, so neither can hold a `:` or a brace.
    pub(crate) path: Box<str>,
    /// A keyed hash of the path.
    hash: u64,
    /// The same for rules that apply to the same requests.
    scope: u64,
}

impl RuleId {
    /// The name of the rule that a bare quota makes.
    pub(crate) const DEFAULT_NAME: &str = "default";

    pub(crate) fn new(namespace: &str, name: &str) -> Arc<Self> {
        Self::scoped(namespace, name, ())
    }

    pub(crate) fn scoped(namespace: &str, name: &str, scope: impl Hash) -> Arc<Self> {
        static RANDOM: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
        let encode = |text| utf8_percent_encode(text, ESCAPED);
        let path = format!("{}:{}", encode(namespace), encode(name));
        Arc::new(Self {
            name: name.into(),
            hash: RANDOM.hash_one(&path),
            scope: RANDOM.hash_one(scope),
            path: path.into(),
        })
    }

    /// A random number for each of the rule's counters, the same throughout this process.
    #[inline]
    pub(crate) fn salt(&self, index: u8) -> u64 {
        self.hash.wrapping_mul(2 * u64::from(index) + 1)
    }
}
