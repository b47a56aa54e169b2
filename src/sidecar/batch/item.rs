//! What a batch can ask of a counter.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::{
    Error, Handle, Key, Priority, Quota, RuleOutcome,
    algorithm::Take,
    rule,
    store::{Action, Charge, RuleId},
    telemetry::RuleMetrics,
};

/// A counter for each key, under one name.
#[derive(Debug)]
pub struct Counters {
    id: Arc<RuleId>,
    metrics: RuleMetrics,
}

/// One part of a batch.
#[derive(Debug)]
pub struct Item(Charge);

impl Counters {
    /// The counters of this name, in the namespace of the handle's layer. No rule need have the name.
    ///
    /// # Errors
    ///
    /// If `name` is not a valid name for a rule.
    pub fn new<R>(handle: &Handle<R>, name: &str) -> Result<Self, Error> {
        rule::check_name(name)?;
        let policy = handle.shared.load().policy.get();
        Ok(Self {
            id: RuleId::new(&policy.namespace().name, name),
            metrics: RuleMetrics::default(),
        })
    }

    /// Takes `cost` if it fits. A cost of 0 only reads the counter, and is refused if no token is left.
    /// That refusal does not keep the other items from being charged.
    pub fn take(&self, key: impl Into<Key>, quota: Quota, cost: u64) -> Item {
        self.item(
            key.into(),
            quota,
            Action::Take(Take {
                cost,
                ..Take::default()
            }),
        )
    }

    /// Spends `cost` whether or not it fits, and is refused if that overdraws the quota.
    pub fn spend(&self, key: impl Into<Key>, quota: Quota, cost: u64) -> Item {
        self.item(key.into(), quota, Action::Spend(cost))
    }

    /// Gives back `cost`, or as much of it as still counts. It is never refused.
    pub fn refund(&self, key: impl Into<Key>, quota: Quota, cost: u64) -> Item {
        self.item(key.into(), quota, Action::Credit(cost))
    }

    /// Adds one to `weir_decisions_total`, labelled with `rule`, which must be the same in every
    /// call. A batch does not record this metric itself, because only its caller knows whether
    /// the request was served.
    pub fn count(&self, rule: &str, outcome: RuleOutcome) {
        self.metrics.count(rule, outcome, Priority::default());
    }

    fn item(&self, key: Key, quota: Quota, action: Action) -> Item {
        Item(Charge::new(&self.id, key, 0, quota, action))
    }
}

type Merged = (SmallVec<[Charge; 2]>, SmallVec<[usize; 4]>);

/// Merges `items` into one charge for each counter, as a store requires. Also returns the index
/// of each item's charge.
pub(super) fn merge(items: impl IntoIterator<Item = Item>) -> Result<Merged, Error> {
    let (mut charges, mut places) = Merged::default();
    for Item(charge) in items {
        let place = charges
            .iter()
            .position(|it| it.step.fingerprint == charge.step.fingerprint);
        places.push(place.unwrap_or(charges.len()));
        let Some(place) = place else {
            charges.push(charge);
            continue;
        };
        let (sum, next) = (&mut charges[place].step, charge.step);
        match (&mut sum.action, next.action) {
            (Action::Take(sum), Action::Take(more)) => {
                sum.cost = sum.cost.saturating_add(more.cost)
            }
            (Action::Spend(sum), Action::Spend(more))
            | (Action::Credit(sum), Action::Credit(more)) => {
                *sum = sum.saturating_add(more);
            }
            _ => Err(Error::new(
                "two items do different things to one counter; put them in two batches",
            ))?,
        }
        if next.quota.capacity() < sum.quota.capacity() {
            sum.quota = next.quota;
        }
    }
    Ok((charges, places))
}
