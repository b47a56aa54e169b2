//! Rules that count and report, but decide nothing.

use std::sync::Arc;

use http::response;

use super::{Held, claim::Claim};
use crate::{
    Priority,
    limiter::Backend,
    rule::Limit,
    store::{Answer, Charge, Outcome, Reply, Step, StoreError, Verdict},
};

impl Claim<'_> {
    /// Tries the claim by itself, for a request that the other rules have admitted.
    pub(super) fn run_in_shadow(
        &self,
        steps: &[Step],
        backend: &Arc<Backend>,
        held: &mut Option<Box<Held>>,
    ) {
        let (limit, priority) = (&self.limit, self.priority);
        if let Some(cap) = &limit.cap {
            if let Ok(permit) = self.enter(cap, &backend.clock) {
                held.get_or_insert_default().permits.push(permit);
                limit.admit(&[], priority);
            }
        } else if let (Some(store), None) = (backend.memory(), &limit.options.adjust) {
            let mut verdict = Verdict::blank(self.steps.len());
            store.decide(&steps[self.steps.clone()], &mut verdict.outcomes);
            count(limit, &verdict.outcomes, priority);
        } else {
            let charges: Vec<_> = self.charges(steps).collect();
            let answer = backend.decide(&charges);
            let report = Report {
                backend: Arc::clone(backend),
                limit: Arc::clone(limit),
                charges,
                priority,
                cost: self.cost,
                actual_cost: self.cost,
            };
            held.get_or_insert_default()
                .shadows
                .push(Shadow(Some((report, answer))));
        }
    }
}

/// Counts what a rule would have done. True if it would have admitted the request.
fn count(limit: &Limit, outcomes: &[Outcome], priority: Priority) -> bool {
    let is_allowed = outcomes.iter().all(Outcome::is_allowed);
    if is_allowed {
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
    pub(super) fn adjust(&mut self, response: &response::Parts) {
        if let Some((report, _)) = &mut self.0
            && let Some(adjust) = &report.limit.options.adjust
        {
            report.actual_cost = adjust(response, report.cost);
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
        if let Ok(Verdict { outcomes, source }) = result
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
