//! Rules that count and report, but decide nothing.

use std::sync::Arc;

use http::response;

use super::Admission;
use crate::{
    Priority,
    limiter::Backend,
    rule::Limit,
    store::{Answer, Charge, Outcome, Reply, StoreError, Verdict},
};

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Tries the claim at `index` by itself, for a request that the other rules have admitted.
    pub(super) fn run_in_shadow(&mut self, index: usize) {
        let claim = &self.claims[index];
        let (limit, priority) = (&claim.limit, claim.priority);
        if let Some(cap) = &limit.cap {
            if let Ok(permit) = claim.enter(cap, &self.backend.clock) {
                self.permits.push(permit);
                limit.admit(&[], priority);
            }
        } else if let (Some(store), None) = (self.backend.memory(), &limit.options.adjust) {
            let mut verdict = Verdict::blank(claim.steps.len());
            store.decide(&self.steps[claim.steps.clone()], &mut verdict.outcomes);
            count(limit, &verdict.outcomes, priority);
        } else {
            let charges: Vec<_> = claim.charges(&self.steps).collect();
            let answer = self.backend.decide(&charges);
            let report = Report {
                backend: Arc::clone(&self.backend),
                limit: Arc::clone(limit),
                charges,
                priority,
                cost: claim.cost,
                actual_cost: claim.cost,
            };
            self.shadows.push(Shadow(Some((report, answer))));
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
