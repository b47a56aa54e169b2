//! What a rule allows, and its count of what it did.

use std::{iter::zip, sync::Arc, time::Duration};

use http::response;

use super::{Options, Tier};
use crate::{
    Key, Overload, Priority, Quota, Reason,
    algorithm::Take,
    in_flight::Occupancy,
    store::{Action, Charge, Outcome, Refund, RuleId},
    telemetry::{self, RuleMetrics, Tally},
    time::Micros,
};

/// The part of a rule in force that does not depend on the type of request. A request that waits
/// keeps it, so the request finishes by the rule that it began under.
pub(crate) struct Limit {
    pub(crate) id: Arc<RuleId>,
    pub(crate) options: Options,
    pub(crate) overload: Overload,
    /// The rule's own quotas. A cap has none.
    pub(crate) tier: Tier,
    pub(crate) cap: Option<Arc<Occupancy>>,
    /// How long a refusal shuts a key out. In shadow mode none does, so going live blocks no one.
    block: Micros,
    /// For a rule that blocks and is in shadow mode: the rule as it would act, on counters of its
    /// own. That one is reported.
    pub(crate) rehearsal: Option<Arc<Self>>,
    metrics: RuleMetrics,
}

impl Limit {
    /// `id` makes the identity for a name, in the rule's namespace.
    pub(super) fn new(
        id: impl Fn(&str) -> Arc<RuleId>,
        options: &Options,
        cap: Option<&Arc<Occupancy>>,
        mut overload: Overload,
    ) -> Self {
        // The layer's shedding does not reach a rule that blocks.
        overload.reserves = overload.reserves.filter(|_| options.block == 0);
        let limit = |id, block, rehearsal| Self {
            id,
            options: options.clone(),
            overload,
            tier: Tier::sorted(options.quotas.iter().copied()),
            cap: cap.cloned(),
            block,
            rehearsal,
            metrics: RuleMetrics::default(),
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
        self.options.table.as_ref()?.get(key)
    }

    /// What a request asks of `quota` under this rule.
    #[inline]
    pub(crate) fn take(&self, quota: &Quota, cost: u64, priority: Priority) -> Take {
        Take {
            block: self.block,
            longest_block: self.block.max(self.options.max_pause),
            refundable: self.options.adjust.is_some(),
            ..Take::new(cost, quota, &self.overload, priority)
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

    /// The steps that bring `charges`, admitted with `outcomes`, from a `cost` to the `actual` one.
    pub(crate) fn corrections(
        &self,
        charges: impl Iterator<Item = Charge>,
        outcomes: &[Outcome],
        cost: u64,
        actual: u64,
    ) -> impl Iterator<Item = Charge> {
        let difference = u32::try_from(actual.abs_diff(cost)).unwrap_or(u32::MAX);
        let outcomes = if difference > 0 { outcomes } else { &[] };
        zip(outcomes, charges).map(move |(outcome, mut charge)| {
            charge.step.action = if actual > cost {
                Action::Spend(difference)
            } else {
                Action::Refund(Refund {
                    others_may_wait: self.overload.max_wait > 0,
                    // A provider's pause is kept as a block too, and no refund may lift that.
                    block: if self.options.max_pause > 0 {
                        0
                    } else {
                        self.block
                    },
                    ..Refund::of(difference, outcome)
                })
            };
            charge
        })
    }

    /// Counts an admission with these outcomes.
    #[inline]
    pub(crate) fn admit(&self, outcomes: &[Outcome], priority: Priority) {
        if outcomes.iter().all(|outcome| outcome.at <= outcome.now) {
            self.metrics
                .count(&self.options.name, Tally::Allowed, priority);
        } else {
            self.admit_later(outcomes, priority);
        }
    }

    #[cold]
    fn admit_later(&self, outcomes: &[Outcome], priority: Priority) {
        self.metrics
            .count(&self.options.name, Tally::Delayed, priority);
        if !self.options.shadow {
            let delay = outcomes.iter().map(Outcome::delay).max().unwrap_or(0);
            telemetry::waited(&self.options.name, Duration::from_micros(delay));
        }
    }

    /// Counts a refusal, and says how it reads. One that can never succeed is the client's fault,
    /// not load.
    pub(crate) fn refuse(&self, can_retry: bool, priority: Priority) -> Reason {
        let (reason, tally) = if self.overload.sheds() && can_retry {
            (Reason::Shed, Tally::Shed)
        } else {
            (Reason::OverLimit, Tally::Rejected)
        };
        let shadow = self.options.shadow;
        self.report(if shadow { Tally::WouldRefuse } else { tally }, priority);
        reason
    }

    /// Counts and logs a request that was not admitted.
    pub(crate) fn report(&self, outcome: Tally, priority: Priority) {
        self.metrics.count(&self.options.name, outcome, priority);
        tracing::debug!(
            rule = self.options.name,
            ?outcome,
            ?priority,
            "over a rate limit"
        );
    }
}
