//! Rules that count and report, but decide nothing.

use std::sync::Arc;

use http::response;
use smallvec::SmallVec;

use super::{Held, claim::Claim};
use crate::{
    Priority,
    limiter::Backend,
    rule::Limit,
    store::{Action, Answer, Charge, Outcome, Reply, Step, StoreError, Verdict},
};

impl Claim<'_> {
    /// Tries the claim by itself, for a request that the other rules have admitted.
    pub(super) fn run_in_shadow(
        &self,
        steps: &[Step],
        backend: &Arc<Backend>,
        held: &mut Option<Box<Held>>,
    ) {
        let (limit, steps) = (&*self.limit, &steps[self.steps.clone()]);
        if let Some(cap) = &limit.cap {
            if let Ok(permit) = self.enter(cap, &backend.clock) {
                held.get_or_insert_default().permits.push(permit);
                limit.admit(&[], self.priority);
            }
            return;
        }
        let mut run = |limit: &Arc<Limit>, steps: &[Step]| {
            if let Some(shadow) = self.try_quotas(limit, steps, backend) {
                held.get_or_insert_default().shadows.push(shadow);
            }
        };
        run(limit, steps);
        if let Some(rehearsal) = &limit.rehearsal {
            let again = |&Step { index, quota, .. }: &Step| {
                let take = Action::Take(rehearsal.take(&quota, self.cost, self.priority));
                rehearsal
                    .id
                    .step(self.key.fingerprint(), index, quota, take)
            };
            let steps: SmallVec<[Step; 4]> = steps.iter().map(again).collect();
            run(rehearsal, &steps);
        }
    }

    /// `None` if that is the end of it.
    fn try_quotas(
        &self,
        limit: &Arc<Limit>,
        steps: &[Step],
        backend: &Arc<Backend>,
    ) -> Option<Shadow> {
        if let (Some(store), None) = (backend.memory(), &limit.options.adjust) {
            let mut verdict = Verdict::blank(steps.len());
            store.decide(steps, &mut verdict.outcomes);
            count(limit, &verdict.outcomes, self.priority);
            return None;
        }
        let charge = |&step| Charge {
            rule: limit.id.clone(),
            key: self.key.clone(),
            step,
        };
        let charges: Vec<_> = steps.iter().map(charge).collect();
        let answer = backend.decide(&charges);
        let report = Report {
            backend: backend.clone(),
            limit: limit.clone(),
            charges,
            priority: self.priority,
            cost: self.cost,
            actual_cost: self.cost,
        };
        Some(Shadow(Some((report, answer))))
    }
}

/// Counts what a rule would have done. True if it would have admitted the request.
fn count(limit: &Limit, outcomes: &[Outcome], priority: Priority) -> bool {
    let is_allowed = outcomes.iter().all(Outcome::is_allowed);
    if limit.rehearsal.is_some() {
        // That is counted instead.
    } else if is_allowed {
        limit.admit(outcomes, priority);
    } else {
        limit.refuse(true, priority);
    }
    is_allowed
}

/// A shadow rule's own step in the store, which no request waits for.
///
/// It is reported when dropped: after the response if there is one, so that it can be adjusted.
pub(super) struct Shadow(Option<(Report, Answer)>);

struct Report {
    backend: Arc<Backend>,
    limit: Arc<Limit>,
    charges: Vec<Charge>,
    priority: Priority,
    cost: u64,
    actual_cost: u64,
}

impl Shadow {
    pub(super) fn adjust(&mut self, response: Option<&response::Parts>) {
        if let Some((report, _)) = &mut self.0 {
            report.actual_cost = report.limit.actual_cost(response, report.cost);
        }
    }
}

impl Drop for Shadow {
    fn drop(&mut self) {
        let Some((report, answer)) = self.0.take() else {
            return;
        };
        match answer.0 {
            Reply::Ready(result) => report.file(&result),
            Reply::Pending(answer) => Answer::later(async move {
                let result = answer.await;
                report.file(&result);
                result
            })
            .detach(),
        }
    }
}

impl Report {
    fn file(self, result: &Result<Verdict, StoreError>) {
        if let Ok(Verdict {
            outcomes, source, ..
        }) = result
            && count(&self.limit, outcomes, self.priority)
        {
            let charges = self.charges.into_iter();
            let corrections =
                (self.limit).corrections(charges, outcomes, self.cost, self.actual_cost);
            self.backend
                .amend(*source, &corrections.collect::<Vec<_>>());
        }
    }
}
