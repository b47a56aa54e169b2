//! From a request to a pass or a refusal, for HTTP and other services alike.

mod pass;
mod plan;
mod shadow;
mod ticket;

use std::{pin::Pin, sync::Arc};

use http::request::Parts;

pub(crate) use self::pass::{Pass, Permits};
use self::{plan::Plan, ticket::Ticket};
use crate::{
    Decision, MemoryStore, Refusal,
    http::rejection::Style,
    limiter::Engine,
    rule::{Active, Demand, LivePolicy, Terms},
    store::{Outcome, Verdict, failure::Backend, memory::Counter},
    telemetry::Tally,
};

pub(crate) type Deciding = Pin<Box<dyn Future<Output = Result<Pass, Refusal>> + Send>>;

/// Why a request cannot go at once. It is boxed, so that the usual result stays in registers.
pub(crate) enum Holdup {
    Refused(Box<Refusal>),
    /// The store has not answered yet, or the slot has not come.
    Pending(Deciding),
}

impl From<Box<Refusal>> for Holdup {
    fn from(refusal: Box<Refusal>) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Refusal> for Holdup {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

pub(crate) type Admission = Result<Pass, Holdup>;

/// What a layer, its clones and all their services share.
pub(crate) struct Gate<R> {
    pub(crate) policy: LivePolicy<R>,
    pub(crate) engine: Engine,
    pub(crate) style: Style,
}

impl<R> Gate<R> {
    /// `head` is the request again, if it is HTTP.
    #[inline(always)]
    pub(crate) fn admit(&self, request: &R, head: Option<&Parts>) -> Admission {
        let mut guard = None;
        let policy = self.policy.borrow(&mut guard);
        let rule = match policy.sole() {
            Some(rule) => rule,
            None => match policy.matching(head)[..] {
                [] => return Ok(Pass::default()),
                [rule] => rule,
                ref rules => return self.admit_any(rules, request, head),
            },
        };
        match (&rule.counter, &self.engine.backend) {
            (Some(counter), Backend::Memory(store)) if !self.style.headers.needs_standings() => {
                self.admit_sole(rule, counter, store, request, head)
            }
            _ => self.admit_any(&[rule], request, head),
        }
    }

    /// The usual request: one quota, in memory. If it goes at once, it allocates nothing.
    #[inline(always)]
    fn admit_sole(
        &self,
        rule: &Active<R>,
        counter: &Counter,
        store: &MemoryStore,
        request: &R,
        head: Option<&Parts>,
    ) -> Admission {
        if rule.exempts(request) {
            return Ok(Pass::default());
        }
        let key = rule.key(request);
        let Some(demand) = rule.demand(&key, request, head)? else {
            return Ok(Pass::default());
        };
        let (terms, take) = (&rule.terms, rule.terms.take(&demand, &counter.quota));
        let decision = if take.max_wait == 0 && take.block == 0 {
            let decision = store.take_now(counter, demand.key, take.cost, take.reserve);
            if !decision.is_allowed() {
                return Err(refuse(terms, counter, &demand, decision).into());
            }
            decision
        } else {
            // When places to wait are scarce, the ticket checks for one before a slot is booked.
            let outcome =
                (!self.engine.waiters.is_crowded()).then(|| store.take(counter, demand.key, take));
            match outcome {
                Some(outcome) if outcome.is_allowed() && outcome.at == outcome.now => {
                    outcome.decision()
                }
                _ => return self.proceed(terms, &demand, outcome),
            }
        };
        terms.count(Tally::Allowed, demand.priority);
        // Left unread, the figures are never worked out.
        if self.style.reports() {
            Ok(Pass::plain(decision))
        } else {
            Ok(Pass::default())
        }
    }

    /// Carries on with the sole rule, from the store's outcome if it has been asked.
    #[inline(never)]
    fn proceed(
        &self,
        terms: &Arc<Terms>,
        demand: &Demand<'_>,
        outcome: Option<Outcome>,
    ) -> Admission {
        let mut plan = Plan::default();
        plan.add(terms, demand, None);
        match outcome {
            Some(outcome) => self.ticket(plan).proceed(Ok(Verdict::new([outcome]))),
            None => self.ticket(plan).start(),
        }
    }

    #[inline(never)]
    fn admit_any(&self, rules: &[&Active<R>], request: &R, head: Option<&Parts>) -> Admission {
        let mut plan = Plan::default();
        for rule in rules.iter().filter(|rule| !rule.exempts(request)) {
            if let Some(demand) = rule.demand(&rule.key(request), request, head)? {
                plan.add(
                    &rule.terms,
                    &demand,
                    rule.tier(request, demand.key).as_ref(),
                );
            }
        }
        if plan.lines.is_empty() {
            Ok(Pass::default())
        } else {
            self.ticket(plan).start()
        }
    }

    fn ticket(&self, plan: Plan) -> Ticket<&Engine> {
        Ticket::new(&self.engine, plan, self.style.headers.needs_standings())
    }
}

#[inline(never)]
fn refuse(
    terms: &Terms,
    counter: &Counter,
    demand: &Demand<'_>,
    decision: Decision,
) -> Box<Refusal> {
    let reason = terms.refuse(decision.retry_after().is_some(), demand.priority);
    let quota = Some(counter.quota);
    Box::new(Refusal::by_one(&terms.id, quota, reason, decision))
}
