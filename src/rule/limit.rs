//! What a rule allows, and its count of what it did.

use std::{sync::Arc, time::Duration};

use http::response;

use super::{Fair, Local, Options, Tier};
#[cfg(feature = "body-cost")]
use crate::http::cost::Sources;
use crate::{
    Key, Overload, Priority, Quota, Reason, RuleOutcome,
    algorithm::Take,
    fair::{QuotaShares, ShareClaim, Tenant},
    rule_outcome::Trial,
    store::{Action, Charge, Outcome, RuleId, Step},
    telemetry::{self, RuleMetrics},
    throttle::Throttle,
    time::Micros,
};

/// The part of a rule in force that does not depend on the type of request. A request that waits
/// keeps it, so the request finishes by the rule that it began under.
pub(crate) struct Limit {
    pub(crate) id: Arc<RuleId>,
    pub(crate) options: Options,
    pub(crate) overload: Overload,
    /// The rule's own quotas, or its [cap](Tier::in_flight).
    pub(crate) tier: Tier,
    pub(crate) local: Local,
    /// The longest pause that a provider can ask for. 0 ignores it.
    pub(crate) max_pause: Micros,
    /// Whether the rule only takes from its quotas, with nothing to do before that or after.
    pub(crate) is_plain: bool,
    /// How long a refusal shuts a key out. In shadow mode none does, so going live blocks no one.
    block: Micros,
    /// For a rule that blocks and is in shadow mode: the rule as it would act, on counters of its
    /// own. That one is reported.
    pub(crate) rehearsal: Option<Arc<Self>>,
    #[cfg(feature = "body-cost")]
    pub(crate) sources: Option<Arc<Sources>>,
    metrics: RuleMetrics,
    overdraft_warning: Throttle,
    tier_warning: Throttle,
}

impl Limit {
    /// `id` makes the identity for a name, in the rule's namespace.
    pub(super) fn new(
        id: impl Fn(&str) -> Arc<RuleId>,
        options: &Options,
        local: &Local,
        mut overload: Overload,
        layer_pause: Micros,
    ) -> Self {
        // The layer's shedding does not reach a rule that blocks.
        overload.reserves = overload.reserves.filter(|_| options.block == 0);
        // Nor does its soft limit reach a rule that is there to refuse.
        overload.is_soft &= options.block == 0
            && options.max_pause == 0
            && local.fair.is_none()
            && !options.is_cap();
        let max_pause = if options.max_pause > 0 {
            options.max_pause
        } else if overload.is_soft || options.is_cap() {
            0
        } else {
            layer_pause
        };
        let limit = |id, block, rehearsal| Self {
            id,
            options: options.clone(),
            overload,
            tier: match &options.in_flight {
                Some(cap) => Tier::in_flight(*cap.range.end()),
                None => Tier::sorted(options.quotas.iter().copied()),
            },
            local: local.clone(),
            max_pause,
            is_plain: !options.is_cap()
                && local.fair.is_none()
                && !options.shadow
                && options.adjust.is_none()
                && max_pause == 0,
            block,
            rehearsal,
            #[cfg(feature = "body-cost")]
            sources: (options.sources.as_deref()).map(|it| Arc::new(Sources::new(it))),
            metrics: RuleMetrics::default(),
            overdraft_warning: Throttle::new(Duration::MAX),
            tier_warning: Throttle::new(Duration::MAX),
        };
        if !options.shadow || options.block == 0 {
            return limit(id(&options.name), options.block, None);
        }
        // No rule's name has a tab in it.
        let rehearsal = limit(
            id(&format!("{}\tshadow", options.name)),
            options.block,
            None,
        );
        limit(id(&options.name), 0, Some(Arc::new(rehearsal)))
    }

    #[inline]
    pub(crate) fn listed_tier(&self, key: &Key) -> Option<Tier> {
        (self.options.table.as_ref()?.get(key)).filter(|tier| self.suits(tier))
    }

    /// Whether `tier` is of the rule's kind: quotas, or a cap.
    #[inline]
    pub(crate) fn suits(&self, tier: &Tier) -> bool {
        let suits = (tier.quotas.first()).is_none_or(|it| it.is_cap() == self.options.is_cap());
        if !suits {
            self.warn_of_tier();
        }
        suits
    }

    #[cold]
    fn warn_of_tier(&self) {
        if self.tier_warning.is_due() {
            tracing::warn!(
                rule = self.options.name,
                "A tier is ignored, and the rule's own limit applies. A cap on requests in flight takes only \
                 `Tier::in_flight`, and any other rule only quotas."
            );
        }
    }

    /// What a request asks of `quota` under this rule. `has_receipt` says that a handler may correct the cost.
    #[inline]
    pub(crate) fn take(
        &self,
        quota: &Quota,
        cost: u64,
        priority: Priority,
        has_receipt: bool,
    ) -> Take {
        let take = Take::new(cost, quota, &self.overload, priority);
        // A place cannot be booked, as no one knows when it will be free.
        if quota.is_cap() {
            return Take {
                max_wait: 0,
                ..take
            };
        }
        Take {
            block: self.block,
            longest_block: self.block.max(self.max_pause),
            obeys_pauses: self.max_pause > 0,
            refundable: has_receipt || self.options.adjust.is_some(),
            ..take
        }
    }

    /// `take` on the counter of `key` for the rule's quota number `index`.
    #[inline]
    pub(crate) fn step(&self, key: &Key, index: u8, quota: &Quota, take: Take) -> Step {
        let mut step = (self.id).step(key.fingerprint(), index, *quota, Action::Take(take));
        // A shadow rule makes no request wait, so all of its quotas are charged at once.
        if self.options.shadow {
            step.group = step.fingerprint;
        }
        step
    }

    /// What `step` asks of the tenant's share, if its quota is shared fairly.
    #[inline]
    pub(crate) fn share(
        &self,
        tenant: Tenant,
        priority: Priority,
        step: &Step,
    ) -> Option<(&Fair, ShareClaim)> {
        let fair = self.local.fair.as_ref()?;
        let share = ShareClaim {
            // A counter's number can change with the quotas beside it, and its period cannot.
            limit: step.rule_and_key() ^ step.quota.period.wrapping_mul(0x9e37_79b9_7f4a_7c15),
            // A quota tells priorities apart only when it sheds.
            priority: if self.overload.sheds() {
                priority
            } else {
                Priority::default()
            },
            tenant,
            cost: step.cost(),
        };
        QuotaShares::suit(&step.quota).then_some((fair, share))
    }

    /// What to charge `tenant` up front for a request of that `estimate`.
    pub(crate) fn expected_cost(&self, tenant: Tenant, estimate: u64, has_receipt: bool) -> u64 {
        match &self.local.fair {
            Some(fair) if estimate > 1 && (has_receipt || self.options.adjust.is_some()) => {
                fair.estimates.expected(tenant, estimate)
            }
            _ => estimate,
        }
    }

    /// What a request that was charged `cost` turned out to cost. `None` if it was not served.
    pub(crate) fn actual_cost(&self, response: Option<&response::Parts>, cost: u64) -> u64 {
        match (&self.options.adjust, response) {
            (None, _) => cost,
            (Some(adjust), Some(response)) => adjust(response, cost),
            (Some(_), None) => 0,
        }
    }

    /// Warns, once, if a late cost has left a window or a log far past its count. Those forget the excess,
    /// and so do not hold the limit.
    pub(crate) fn review_late_cost(&self, quota: &Quota, outcome: &Outcome) {
        let is_far_past = outcome.spent > outcome.limit + outcome.limit / 10;
        if is_far_past
            && !quota.algorithm.is_bucket()
            && !self.overload.is_soft
            && self.overdraft_warning.is_due()
        {
            tracing::warn!(
                rule = self.options.name,
                "Late costs have taken {quota} far past its count, and it will forget the excess. Use a bucket, \
                 which carries a debt forward, or a higher estimate."
            );
        }
    }

    pub(crate) fn reads_response(&self) -> bool {
        self.options.adjust.is_some() || self.max_pause > 0
    }

    /// `action` on each counter that `key` can have. A tier may have more quotas than the rule.
    pub(crate) fn every_counter(&self, key: &Key, action: Action) -> Vec<Charge> {
        let quotas = Tier::MAX_QUOTAS as u8;
        let charge = |index| Charge {
            quotas,
            ..Charge::new(&self.id, key.clone(), index, Quota::per_second(1), action)
        };
        (0..quotas).map(charge).collect()
    }

    /// Counts what a shadow rule would have done. Returns the delay, if it would have admitted the request.
    pub(crate) fn count_in_shadow(
        &self,
        outcomes: &[Outcome],
        key: &Key,
        priority: Priority,
    ) -> Trial {
        let delay = Outcome::trial(outcomes);
        match (&self.rehearsal, delay) {
            // That is counted instead.
            (Some(_), _) => {}
            (None, Some(delay)) => self.count_admission(delay, key, priority),
            (None, None) => drop(self.count_refusal(true, key, priority)),
        }
        delay
    }

    /// Counts an admission after `delay`.
    #[inline]
    pub(crate) fn count_admission(&self, delay: Micros, key: &Key, priority: Priority) {
        let count = |outcome| self.record(outcome, key, priority);
        if delay == 0 {
            return count(RuleOutcome::Allowed);
        }
        count(RuleOutcome::Delayed);
        if !self.options.shadow {
            telemetry::waited(&self.options.name, Duration::from_micros(delay));
        }
    }

    /// Counts a refusal, and says how it reads.
    pub(crate) fn count_refusal(&self, can_retry: bool, key: &Key, priority: Priority) -> Reason {
        self.count(self.refusal(can_retry), key, priority);
        if self.sheds(can_retry) {
            Reason::Shed
        } else {
            Reason::OverLimit
        }
    }

    pub(crate) fn refusal(&self, can_retry: bool) -> RuleOutcome {
        match (self.options.shadow, self.sheds(can_retry)) {
            (true, _) => RuleOutcome::WouldRefuse,
            (false, true) => RuleOutcome::Shed,
            (false, false) => RuleOutcome::Rejected,
        }
    }

    /// A request that can never succeed is the client's fault, not load.
    fn sheds(&self, can_retry: bool) -> bool {
        self.overload.sheds() && can_retry
    }

    /// Counts and logs a request that was not admitted.
    pub(crate) fn count(&self, outcome: RuleOutcome, key: &Key, priority: Priority) {
        self.record(outcome, key, priority);
        tracing::debug!(
            rule = self.options.name,
            ?outcome,
            ?priority,
            "over a rate limit"
        );
    }

    #[inline]
    #[cfg_attr(not(feature = "sidecar"), allow(unused_variables))]
    fn record(&self, outcome: RuleOutcome, key: &Key, priority: Priority) {
        self.metrics.count(&self.options.name, outcome, priority);
        #[cfg(feature = "sidecar")]
        if let Some(observer) = &self.options.observer {
            observer.count(key, outcome);
        }
    }
}
