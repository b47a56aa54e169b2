//! Testing Redis at start-up, with keys that belong to no rule.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
};

use super::router::Router;
use crate::{
    Key, Quota,
    store::{Action, Charge, RuleId, StoreError},
};

/// How many calls to make when looking for shards. With two shards, the chance that every call goes
/// to the test counter's shard, so that the other shard is missed, is 1 in 65,536.
const LOOKS: u8 = 16;

pub(super) struct Probe {
    namespace: String,
}

impl Probe {
    pub(super) fn under(namespace: &str) -> Self {
        Self {
            namespace: namespace.to_owned(),
        }
    }

    /// A charge under a test rule. The rule's name has a tab, which no real rule's name can have.
    fn charge(&self, rule: u8, key: impl Into<Key>, action: Action) -> Charge {
        let rule = RuleId::new(&self.namespace, &format!("\ttest{rule}"));
        Charge::new(&rule, key.into(), 0, Quota::per_minute(1), action)
    }

    /// Succeeds if any one master can be written to, so that a Cluster with one down can still be used.
    pub(super) async fn write(&self, router: &Router) -> Result<(), StoreError> {
        let (mut tried, mut result) = (HashSet::new(), Ok(()));
        for key in 0..8u8 {
            let spend = [self.charge(0, key, Action::Spend(1))];
            if tried.insert(router.route(&spend)) {
                let reset = [spend[0].with(Action::Reset)];
                result = async {
                    router.call(&spend).await?;
                    router.call(&reset).await.map(drop)
                }
                .await;
            }
            if result.is_ok() {
                break;
            }
        }
        result
    }

    /// Warns if Redis is a proxy that splits calls across shards wrongly. Such a proxy looks like a
    /// single server until a call names a counter after one on another shard.
    pub(super) async fn warn_of_shards(&self, router: &Router) {
        if router.is_cluster() || !self.finds_shards(router).await.unwrap_or(false) {
            return;
        }
        let target = &router.context.target;
        if target.is_sharded {
            tracing::warn!(
                "The proxy at {target} sends one key's counters to different shards, so limits will not hold. \
                 Make it shard by hash tag: `enable_hashtagging` in Envoy, or `hash_tag: \"{{}}\"` in twemproxy."
            );
        } else {
            tracing::warn!(
                "Redis at {target} is a proxy in front of several shards, each of which will count a limit by \
                 itself. Set `sharded = true` under [store], or call `sharded` on the store's builder."
            );
        }
    }

    /// Spends on a counter, and then reads it in calls that each start with another counter that
    /// could share its call. If any read finds nothing spent, that call went to another shard.
    async fn finds_shards(&self, router: &Router) -> Result<bool, StoreError> {
        // Use a random key, because other servers may be running this test too.
        let key = RandomState::new().hash_one(());
        let own = |action| self.charge(0, key, action);
        router.call(&[own(Action::Spend(1))]).await?;
        let mut is_missed = Ok(false);
        for turn in 1..=LOOKS {
            let first = match router.splits() {
                true => self.charge(turn, key, Action::Inspect),
                false => self.charge(0, key.wrapping_add(turn.into()), Action::Inspect),
            };
            let verdict = router.call(&[first, own(Action::Inspect)]).await;
            is_missed = verdict.map(|it| it.outcomes.last().is_some_and(|it| it.spent == 0));
            if !matches!(is_missed, Ok(false)) {
                break;
            }
        }
        router.call(&[own(Action::Reset)]).await?;
        is_missed
    }
}
