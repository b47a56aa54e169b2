//! From a request to a pass or a refusal, for HTTP and other services alike.

mod pass;
mod plan;
mod shadow;
mod ticket;

use std::{pin::Pin, sync::Arc};

use arc_swap::ArcSwap;
use http::request::Parts;

pub(crate) use self::pass::Pass;
use self::{plan::Plan, ticket::Ticket};
use crate::{
    MemoryStore, Refusal,
    http::rejection::Style,
    limiter::Engine,
    rule::{Active, Demand, Policy, Terms},
    store::{Outcome, Verdict, failure::Backend, memory::Counter},
    telemetry::Tally,
};

pub(crate) type Deciding = Pin<Box<dyn Future<Output = Result<Pass, Refusal>> + Send>>;

pub(crate) enum Admission {
    Admitted(Pass),
    Refused(Refusal),
    /// The store has not answered yet, or the slot has not come.
    Pending(Deciding),
}

/// What a layer, its clones and all their services share.
pub(crate) struct Gate<R> {
    pub(crate) policy: ArcSwap<Policy<R>>,
    pub(crate) engine: Engine,
    pub(crate) style: Style,
}

impl<R> Gate<R> {
    /// `head` is the request again, if it is HTTP.
    #[inline]
    pub(crate) fn admit(&self, request: &R, head: Option<&Parts>) -> Admission {
        let policy = self.policy.load();
        let admission = match (policy.sole(), &self.engine.backend) {
            (Some((rule, counter)), Backend::Memory(store))
                if !self.style.headers.needs_standings() && !self.engine.waiters.is_crowded() =>
            {
                self.admit_sole(rule, counter, store, request, head)
            }
            _ => self.admit_any(&policy, request, head),
        };
        admission.unwrap_or_else(Admission::Refused)
    }

    /// The usual layer: one quota, in memory. A request that goes at once allocates nothing.
    #[inline]
    fn admit_sole(
        &self,
        rule: &Active<R>,
        counter: &Counter,
        store: &MemoryStore,
        request: &R,
        head: Option<&Parts>,
    ) -> Result<Admission, Refusal> {
        let Some(demand) = rule.demand(request, head)? else {
            return Ok(Admission::Admitted(Pass::default()));
        };
        let terms = &rule.terms;
        let take = terms.take(&demand, &counter.quota);
        let decision = match take.max_wait | take.block {
            0 => store.take_now(counter, &demand.key, take.cost, take.reserve),
            _ => {
                return Ok(self.conclude_sole(
                    terms,
                    &demand,
                    store.take(counter, &demand.key, take),
                ));
            }
        };
        if !decision.is_allowed() {
            return Ok(self.conclude_sole(terms, &demand, Outcome::from_refusal(decision)));
        }
        terms.count(Tally::Allowed, demand.priority);
        Ok(Admission::Admitted(Pass::plain(decision)))
    }

    #[inline(never)]
    fn conclude_sole(&self, terms: &Arc<Terms>, demand: &Demand, outcome: Outcome) -> Admission {
        if outcome.is_allowed() && outcome.at == outcome.now {
            terms.count(Tally::Allowed, demand.priority);
            return Admission::Admitted(Pass::plain(outcome.decision()));
        }
        let mut plan = Plan::default();
        plan.add(terms, demand, None);
        self.ticket(plan).proceed(Ok(Verdict::new([outcome])))
    }

    #[inline(never)]
    fn admit_any(
        &self,
        policy: &Policy<R>,
        request: &R,
        head: Option<&Parts>,
    ) -> Result<Admission, Refusal> {
        let mut plan = Plan::default();
        for rule in policy.matching(head) {
            if let Some(demand) = rule.demand(request, head)? {
                plan.add(
                    &rule.terms,
                    &demand,
                    rule.tier(request, &demand.key).as_ref(),
                );
            }
        }
        if plan.lines.is_empty() {
            return Ok(Admission::Admitted(Pass::default()));
        }
        self.ticket(plan).start()
    }

    fn ticket(&self, plan: Plan) -> Ticket<&Engine> {
        Ticket::new(&self.engine, plan, self.style.headers.needs_standings())
    }
}
