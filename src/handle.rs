//! Looking at and changing a layer while it runs.

use std::{fmt, sync::Arc};

use arc_swap::ArcSwap;
use http::request::Parts;

use crate::{
    Decision, Error, Key, Rule,
    algorithm::Take,
    error::Quoted,
    rule::{Policy, Tier},
    shared::Shared,
    store::{Action, Charge},
};

/// Looks at or resets a key, and replaces the rules, while a layer runs.
///
/// Name a key as the rule's extractor makes it. For a client's address, that is
/// [`ClientIp::key_of`](crate::key::ClientIp::key_of): an address written as text is another key.
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer, Rule, key};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower_weir::Error> {
/// let api = |count| Rule::new("api", Quota::per_minute(count), key::bearer_token());
/// let layer = RateLimitLayer::from_rules([api(10)])?;
/// let handle = layer.handle();
///
/// handle.replace_rules([api(1_000)])?;
/// assert_eq!(handle.peek("api", "some-token").await?.remaining(), 1_000);
/// # Ok(()) }
/// ```
pub struct Handle<R = Parts> {
    /// Replaced by each later setting on the layer.
    shared: Arc<ArcSwap<Shared<R>>>,
}

impl<R> Handle<R> {
    pub(crate) fn new(shared: Arc<Shared<R>>) -> Self {
        Self {
            shared: Arc::new(ArcSwap::new(shared)),
        }
    }

    /// Moves this handle and its clones to `shared`.
    pub(crate) fn follow(&self, shared: Arc<Shared<R>>) {
        self.shared.store(shared);
    }

    /// Where `key` stands with `rule`. It spends nothing, so read [`Decision::remaining`].
    ///
    /// The figures are for the key's tier in the rule's table, or else for the rule's own quotas. A
    /// tier closure needs a request, and is not asked.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name, or the store fails.
    pub async fn peek(&self, rule: &str, key: impl Into<Key>) -> Result<Decision, Error> {
        let charges = self.charges(rule, &key.into(), Action::Take(Take::default()))?;
        self.apply(&charges).await
    }

    /// Forgets what `key` has spent under `rule`, and lifts any block.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name, or the store fails.
    pub async fn reset(&self, rule: &str, key: impl Into<Key>) -> Result<(), Error> {
        let first = self
            .charges(rule, &key.into(), Action::Reset)?
            .swap_remove(0);
        // A tier closure may have put the key under more quotas than are known here.
        let charges: Vec<_> = (0..Tier::MAX_QUOTAS as u8)
            .map(|index| {
                Charge::new(
                    &first.rule,
                    first.key.clone(),
                    index,
                    first.step.quota,
                    Action::Reset,
                )
            })
            .collect();
        self.apply(&charges).await.map(drop)
    }

    /// Replaces all the rules in one step. A rule whose name stays keeps its counters, and its new
    /// quota applies at once. Requests under way finish by the old rules. What was set on the layer
    /// applies to the new rules too.
    ///
    /// # Errors
    ///
    /// As for [`from_rules`](crate::RateLimitLayer::from_rules). The old rules then stay in force.
    pub fn replace_rules(&self, rules: impl IntoIterator<Item = Rule<R>>) -> Result<(), Error> {
        let shared = self.shared.load();
        let old = shared.policy.get();
        let new = Policy::new(rules, Some(&old))?;
        new.quotas().for_each(|quota| shared.backend.review(quota));
        shared.policy.replace(new);
        Ok(())
    }

    /// Never empty.
    fn charges(&self, rule: &str, key: &Key, action: Action) -> Result<Vec<Charge>, Error> {
        let policy = self.shared.load().policy.get();
        let limit = policy.find(rule).map(|rule| &rule.limit);
        let Some(limit) = limit.filter(|limit| limit.cap.is_none()) else {
            return Err(Error::new(format!(
                "no rule with quotas is named {}; the rule of `RateLimitLayer::new` is \"default\"",
                Quoted(rule)
            )));
        };
        let listed = limit
            .listed_tier(key)
            .filter(|tier| !tier.quotas.is_empty());
        let quotas = (0..).zip(&listed.as_ref().unwrap_or(&limit.tier).quotas);
        let charge = |(index, &quota)| Charge::new(&limit.id, key.clone(), index, quota, action);
        Ok(quotas.map(charge).collect())
    }

    async fn apply(&self, charges: &[Charge]) -> Result<Decision, Error> {
        let answer = self.shared.load().backend.administer(charges);
        match answer.resolve().await {
            Ok(verdict) => Ok(verdict.decision().unwrap_or(Decision::TRY_SOON)),
            Err(error) => Err(Error::new(format!("the store failed: {error}"))),
        }
    }
}

impl<R> Clone for Handle<R> {
    fn clone(&self) -> Self {
        Self {
            shared: self.shared.clone(),
        }
    }
}

impl<R> fmt::Debug for Handle<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}
