//! What a store is asked to do.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Action, Outcome, Step};
use crate::{Key, Quota};

/// One step on one key's counter. [`settle`](super::settle) knows how to carry it out.
#[derive(Clone, Debug)]
pub struct Charge {
    pub(crate) rule: Arc<RuleId>,
    pub(crate) key: Key,
    pub(crate) step: Step,
    /// How many quotas the key is under in this rule.
    pub(crate) quotas: u8,
}

impl Charge {
    pub(crate) fn new(
        rule: &Arc<RuleId>,
        key: Key,
        index: u8,
        quota: Quota,
        action: Action,
    ) -> Self {
        Self {
            step: rule.step(key.fingerprint(), index, quota, action),
            rule: rule.clone(),
            key,
            quotas: index + 1,
        }
    }

    /// Names the counter as `namespace:rule:index`, in letters, digits and `%-._:` only.
    ///
    /// There is one [`State`](super::State) for each counter and key.
    pub fn counter(&self) -> String {
        format!("{}:{}", self.rule.path, self.step.index)
    }

    /// Whose counter it is.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// Whether they all lie in one slot of a Cluster.
    #[cfg(feature = "redis")]
    pub(crate) fn share_a_key(charges: &[Self]) -> bool {
        charges.windows(2).all(|pair| pair[0].key == pair[1].key)
    }

    /// Each key's corrections go in a call of their own, as on a Cluster one can run and another fail.
    pub(crate) fn by_key(charges: &[Self]) -> impl Iterator<Item = &[Self]> {
        charges.chunk_by(|a, b| a.key == b.key)
    }

    /// Whether `next` is for a shorter quota of the same rule and key.
    pub(crate) fn is_sibling_of(&self, next: &Self) -> bool {
        self.step.index < next.step.index && self.step.rule_and_key() == next.step.rule_and_key()
    }

    /// The tokens that `charges` spend or give back, counted once for each rule.
    pub(crate) fn tokens(charges: &[Self]) -> u64 {
        let most = |siblings: &[Self]| siblings.iter().map(|it| it.step.tokens()).max();
        charges
            .chunk_by(Self::is_sibling_of)
            .filter_map(most)
            .fold(0, u64::saturating_add)
    }

    /// Whether the charge at `index` was made, if the store accepted all of `charges` with `outcomes`.
    pub(crate) fn was_made(charges: &[Self], outcomes: &[Outcome], index: usize) -> bool {
        let steps = || charges.iter().map(|it| it.step).collect::<Vec<_>>();
        let waits = |at: usize| outcomes[at].delay() > 0;
        charges[index].step.cost() > 0
            && !((0..charges.len()).any(waits) && Step::is_put_off(&steps(), index, waits))
    }

    /// Whether the charge at `index` changed a count, by `outcomes`. With no outcomes, none did.
    pub(crate) fn has_run(charges: &[Self], outcomes: &[Outcome], index: usize) -> bool {
        let step = &charges[index].step;
        let is_taken =
            || outcomes.iter().all(Outcome::is_allowed) && Self::was_made(charges, outcomes, index);
        outcomes.len() == charges.len()
            && step.tokens() > 0
            && (step.take().is_none() || is_taken())
    }

    /// A charge that inspects the key's counter number `index` under the same rule.
    pub(super) fn sibling(&self, index: u8) -> Self {
        Self {
            step: self.step.sibling(index),
            ..self.clone()
        }
    }

    /// Another step on the same counter and key.
    pub(crate) fn with(&self, action: Action) -> Self {
        let mut other = self.clone();
        other.step.action = action;
        other
    }

    /// The charge that gives back `cost` of this one, which was made with `outcome`.
    pub(crate) fn refund(&self, cost: u64, outcome: &Outcome) -> Self {
        self.with(self.step.refund(cost, outcome))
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
}

impl RuleId {
    /// The name of the rule that a bare quota makes.
    pub(crate) const DEFAULT_NAME: &str = "default";

    pub(crate) fn new(namespace: &str, name: &str) -> Arc<Self> {
        static RANDOM: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
        let encode = |text| utf8_percent_encode(text, ESCAPED);
        let path = format!("{}:{}", encode(namespace), encode(name));
        Arc::new(Self {
            name: name.into(),
            hash: RANDOM.hash_one(&path),
            path: path.into(),
        })
    }

    /// A cap's counters lie apart, so that a rule which becomes one does not take its quotas' counts for places.
    pub(crate) fn of_cap(namespace: &str, name: &str) -> Arc<Self> {
        // No rule's name has a tab in it.
        let apart = Self::new(namespace, &format!("{name}\tcap"));
        Arc::new(Self {
            name: name.into(),
            path: apart.path.clone(),
            hash: apart.hash,
        })
    }

    /// Stands in for the rule and the key of that fingerprint.
    #[inline]
    pub(crate) fn mix(&self, key: u64) -> u64 {
        key.wrapping_add(self.hash)
    }

    /// A step on the counter for the rule's quota number `index`, and the key of that fingerprint.
    #[inline]
    pub(crate) fn step(&self, key: u64, index: u8, quota: Quota, action: Action) -> Step {
        Step {
            fingerprint: Step::fingerprint(self.mix(key), index),
            group: key,
            rule: self.hash as u32,
            index,
            quota,
            action,
        }
    }
}
