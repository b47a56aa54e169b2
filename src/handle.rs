//! Looking at and changing a layer while it runs.

use std::{fmt, iter, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use http::request::Parts;

use crate::{
    Decision, Error, Key, Priority, Quota, Rule, Usage,
    in_flight::Occupancy,
    rule::{self, Limit, Policy, Tier},
    shared::Shared,
    store::{Action, Charge, Outcome, Verdict},
    time,
};

/// Looks at, blocks or resets a key, and replaces the rules, while a layer runs.
///
/// [`RateLimitLayer::handle`](crate::RateLimitLayer::handle) returns a handle, which controls that
/// layer and all its clones.
///
/// Pass a key exactly as the rule's extractor makes it. For a client's address, use
/// [`ClientIp::key_of`](crate::key::ClientIp::key_of), because an address written as text is a
/// different key.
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
    /// Replaced whenever a setting is changed on the layer, so that an earlier handle sees the change.
    pub(crate) shared: Arc<ArcSwap<Shared<R>>>,
}

impl<R> Handle<R> {
    pub(crate) fn new(shared: Arc<Shared<R>>) -> Self {
        Self {
            shared: Arc::new(ArcSwap::new(shared)),
        }
    }

    /// Points this handle and its clones at `shared`.
    pub(crate) fn follow(&self, shared: Arc<Shared<R>>) {
        self.shared.store(shared);
    }

    /// Where `key` stands under `rule`. This spends nothing, so the figure to read is
    /// [`Decision::remaining`].
    ///
    /// The figures are for the key's tier in the rule's table, or else for the rule's own quotas. A
    /// tier closure cannot run without a request. So if the rule has one, the figures are for the
    /// quotas that the key was last counted under, for as long as any of that spending still counts.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name, or the store fails.
    pub async fn peek(&self, rule: &str, key: impl Into<Key>) -> Result<Decision, Error> {
        let (limit, key) = (self.limit(rule)?, key.into());
        let listed = limit
            .listed_tier(&key)
            .filter(|tier| !tier.quotas.is_empty());
        let found = self
            .find(&limit, &key, listed.as_ref().unwrap_or(&limit.tier))
            .await?;
        let verdict = Verdict::new(found.into_iter().map(|(_, outcome)| outcome));
        Ok(verdict.decision().unwrap_or(Decision::TRY_SOON))
    }

    /// What `key` has used of each of its quotas under `rule`, longest period first. It spends nothing.
    ///
    /// The quotas are chosen as for [`peek`](Self::peek). An unlimited tier has none.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name, or the store fails.
    pub async fn usage(&self, rule: &str, key: impl Into<Key>) -> Result<Vec<Usage>, Error> {
        let (limit, key) = (self.limit(rule)?, key.into());
        let listed = limit.listed_tier(&key);
        let found = self
            .find(&limit, &key, listed.as_ref().unwrap_or(&limit.tier))
            .await?;
        Ok(usages(&found))
    }

    /// [`usage`](Self::usage) under `tier`, for a rule whose closure chooses the tier.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name, or the store fails.
    pub async fn usage_under(
        &self,
        rule: &str,
        key: impl Into<Key>,
        tier: &Tier,
    ) -> Result<Vec<Usage>, Error> {
        let (limit, key) = (self.limit(rule)?, key.into());
        let found = self.look(&limit, &key, tier).await?;
        Ok(usages(&found))
    }

    /// Forgets what `key` has spent under `rule`, and lifts any block.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name, or the store fails.
    pub async fn reset(&self, rule: &str, key: impl Into<Key>) -> Result<(), Error> {
        let (limit, key) = (self.limit(rule)?, key.into());
        let charges: Vec<_> = (iter::once(&limit).chain(&limit.rehearsal))
            .flat_map(|limit| limit.every_counter(&key, Action::Reset))
            .collect();
        self.apply(&charges).await.map(drop)
    }

    /// Shuts `key` out of `rule` for `duration`, which is capped at ten years. Its requests get 429
    /// at once, even if the rule delays, sheds or has a soft limit, and they spend nothing.
    ///
    /// The block is kept in the store, so it reaches every server and outlives a change of rules.
    /// It replaces any earlier block. [`reset`](Self::reset) lifts it. Blocking for a duration of
    /// zero also lifts it, and keeps the counts.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Quota, RateLimitLayer, Rule, key};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower_weir::Error> {
    /// let api = Rule::new("api", Quota::per_minute(100), key::bearer_token());
    /// let handle = RateLimitLayer::from_rules([api])?.handle();
    ///
    /// handle.block("api", "leaked-token", Duration::from_secs(3_600)).await?;
    /// assert!(handle.usage("api", "leaked-token").await?[0].is_blocked());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name, or the store fails. Also if the rule's table makes the key
    /// unlimited, as its requests then never reach the store.
    pub async fn block(
        &self,
        rule: &str,
        key: impl Into<Key>,
        duration: Duration,
    ) -> Result<(), Error> {
        let (limit, key) = (self.limit(rule)?, key.into());
        let listed = limit.listed_tier(&key);
        let Some(&quota) = listed.as_ref().unwrap_or(&limit.tier).quotas.first() else {
            return Err(Error::new(format!(
                "the key is unlimited under the rule '{rule}', so it cannot be blocked there; take it out of its tier"
            )));
        };
        let ban = Action::Ban(time::span(duration));
        let with_siblings = |limit: &Arc<Limit>| {
            let mut charges = limit.every_counter(&key, Action::Inspect);
            (charges[0].step.action, charges[0].step.quota) = (ban, quota);
            charges
        };
        let limits = iter::once(&limit).chain(&limit.rehearsal);
        let charges: Vec<_> = limits.flat_map(with_siblings).collect();
        self.apply(&charges).await.map(drop)
    }

    /// Waits until every refund and late cost so far has reached the store, along with the requests
    /// that were served during an outage. It also gives leased tokens back. Call it after a
    /// graceful shutdown, before `main` returns.
    ///
    /// # Errors
    ///
    /// If the store's [deadline](crate::OnFailure::deadline) passes without any correction
    /// completing. The remaining corrections stay queued, so `flush` can be called again. Also if a
    /// correction is lost during the call.
    pub async fn flush(&self) -> Result<(), Error> {
        let backend = self.shared.load().backend.clone();
        backend.flush().await
    }

    /// Replaces all the rules in one step. A rule that keeps its name keeps its counters, and its new
    /// quota applies at once. Requests under way finish by the old rules, except that those waiting for
    /// a place under a cap get the new cap. The layer's settings apply to the new rules too.
    ///
    /// # Errors
    ///
    /// As for [`from_rules`](crate::RateLimitLayer::from_rules). The old rules then stay in force.
    pub fn replace_rules(&self, rules: impl IntoIterator<Item = Rule<R>>) -> Result<(), Error> {
        let shared = self.shared.load();
        let old = shared.policy.get();
        let new = Policy::new(rules, Some(&old))?;
        new.quotas().for_each(|quota| shared.backend.review(quota));
        new.caps().for_each(Occupancy::take_over);
        shared.policy.replace(new);
        Ok(())
    }

    fn limit(&self, rule: &str) -> Result<Arc<Limit>, Error> {
        let policy = self.shared.load().policy.get();
        let limit = policy.find(rule).map(|rule| rule.limit.clone());
        limit
            .filter(|limit| !limit.options.is_cap())
            .ok_or_else(|| rule::unknown(rule))
    }

    /// Where `key` stands under the quotas of `usual` or, if a tier closure has counted it under
    /// other quotas, under those.
    async fn find(
        &self,
        limit: &Limit,
        key: &Key,
        usual: &Tier,
    ) -> Result<Vec<(Quota, Outcome)>, Error> {
        if limit.options.has_tier_closure {
            let verdict = self
                .apply(&limit.every_counter(key, Action::Inspect))
                .await?;
            let mut counted: Vec<_> = iter::zip(verdict.counted, verdict.outcomes)
                .filter_map(|(quota, outcome)| Some((quota?, outcome)))
                .collect();
            // Periods run from longest to shortest, so drop any counter that is out of order: an
            // earlier tier left it behind.
            counted.dedup_by(|(later, _), (earlier, _)| later.period >= earlier.period);
            // A counter does not record its billing date, so compare the end of its window instead.
            let is_usual = |(quota, outcome): &(Quota, Outcome)| {
                let ends_alike = |end| end == outcome.whole_at;
                (usual.quotas.iter()).any(|it| {
                    it.counts_as(quota) && it.window_end(outcome.now).is_none_or(ends_alike)
                })
            };
            if !counted.iter().all(is_usual) {
                return Ok(counted);
            }
        }
        self.look(limit, key, usual).await
    }

    async fn look(
        &self,
        limit: &Limit,
        key: &Key,
        tier: &Tier,
    ) -> Result<Vec<(Quota, Outcome)>, Error> {
        if tier.quotas.is_empty() {
            return Ok(Vec::new());
        }
        let look = |(index, quota): (u8, &Quota)| {
            let take = Action::Take(limit.take(quota, 0, Priority::Critical, false));
            Charge::new(&limit.id, key.clone(), index, *quota, take)
        };
        let looks: Vec<_> = (0..).zip(&tier.quotas).map(look).collect();
        let outcomes = self.apply(&looks).await?.outcomes;
        Ok(tier.quotas.iter().copied().zip(outcomes).collect())
    }

    async fn apply(&self, charges: &[Charge]) -> Result<Verdict, Error> {
        let backend = self.shared.load().backend.clone();
        backend.administer(charges).await
    }
}

fn usages(found: &[(Quota, Outcome)]) -> Vec<Usage> {
    let first = found.first().map(|it| &it.1);
    let usage = |&(quota, outcome): &(Quota, Outcome)| match first.filter(|it| it.is_banned()) {
        Some(banned) => Usage::new(quota, &outcome).under_ban(banned.banned_seconds),
        None => Usage::new(quota, &outcome),
    };
    found.iter().map(usage).collect()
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
