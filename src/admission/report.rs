//! Saying what each rule did, for a layer that exposes that.

use std::sync::Arc;

use http::request::Parts;

use super::{Admission, claim::Claim};
use crate::{
    Key, Reason, Refusal, Report, RuleOutcome, Ruling,
    rule::{ActiveRule, Limit},
    time::Micros,
};

impl<'a, const INLINE: usize> Admission<'a, INLINE> {
    /// Adds a report to `refusal`, if the layer exposes them.
    #[cold]
    pub(super) fn explain(&mut self, refusal: Refusal) -> Refusal {
        let Some(Report(keyless)) = self.report.take() else {
            return refusal;
        };
        let ruling = |claim: &Claim<'_>| {
            let refused = (refusal.statuses().iter())
                .filter(|it| Arc::ptr_eq(&it.rule, &claim.limit.id) && !it.decision.is_allowed())
                .max_by_key(|status| status.decision.tightness());
            let outcome = match refusal.reason() {
                Reason::StoreUnavailable if claim.is_enforced() => Some(RuleOutcome::Unavailable),
                _ => refused.map(|it| claim.limit.refusal(it.decision.retry_after().is_some())),
            };
            claim.ruling(outcome, 0)
        };
        let report = Report(self.claims.iter().map(ruling).chain(keyless).collect());
        refusal.with_report(report)
    }

    /// [`explain`](Self::explain), for a request that was refused before the `rest` of its rules had
    /// read it.
    #[cold]
    pub(super) fn explain_early<R: 'a>(
        &mut self,
        refusal: Refusal,
        rest: impl Iterator<Item = &'a ActiveRule<R>>,
        request: &R,
        head: Option<&Parts>,
    ) -> Refusal {
        if self.report.is_some() {
            rest.for_each(|rule| drop(self.claim(rule, request, head)));
        }
        self.explain(refusal)
    }

    /// Reports that a rule refuses the request for having no key, or in shadow mode would.
    #[cold]
    pub(super) fn report_keyless(&mut self, limit: &Limit) {
        if let Some(Report(rulings)) = &mut self.report {
            rulings.push(Ruling {
                rule: limit.id.clone(),
                key: Key::missing(),
                cost: 0,
                outcome: Some(limit.refusal(false)),
                delay: 0,
            });
        }
    }
}

impl Claim<'_> {
    pub(super) fn ruling(&self, outcome: Option<RuleOutcome>, delay: Micros) -> Ruling {
        Ruling {
            rule: self.limit.id.clone(),
            key: self.key.clone(),
            cost: self.cost,
            outcome,
            delay,
        }
    }
}
