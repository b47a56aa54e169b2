//! Saying what each rule did, for a layer that exposes that.

use std::sync::Arc;

use super::{Admission, bill::Bill, claim::Claim};
use crate::{Key, Reason, Refusal, Report, RuleOutcome, Ruling, time::Micros};

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// For a request that is admitted. It must follow the trials of the shadow rules.
    pub(super) fn report(&self, bill: Option<&Bill>) -> Report {
        let ruling = |claim: &Claim<'_>| {
            let delay = match &claim.limit.local.cap {
                _ if !claim.is_shadow() => Some(Some(self.delay_by(claim))),
                Some(cap) => {
                    let mut held = self.permits.iter().map(|permit| &permit.demand().occupancy);
                    Some(held.any(|held| Arc::ptr_eq(held, cap)).then_some(0))
                }
                None => bill.and_then(|bill| bill.trial(&claim.limit.options.name)),
            };
            let outcome =
                |delay: Option<_>| delay.map_or(RuleOutcome::WouldRefuse, RuleOutcome::after);
            claim.ruling(delay.map(outcome), delay.flatten().unwrap_or(0))
        };
        Report(self.claims.iter().map(ruling).collect())
    }

    /// Adds a report to `refusal`, if the layer exposes them.
    #[cold]
    pub(super) fn explain(&self, refusal: Refusal) -> Refusal {
        if !self.reports {
            return refusal;
        }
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
        let keyless = (refusal.reason() == Reason::MissingKey).then(|| Ruling {
            rule: refusal.statuses()[0].rule.clone(),
            key: Key::missing(),
            cost: 0,
            outcome: Some(RuleOutcome::Rejected),
            delay: 0,
        });
        let report = Report(self.claims.iter().map(ruling).chain(keyless).collect());
        refusal.with_report(report)
    }
}

impl Claim<'_> {
    fn ruling(&self, outcome: Option<RuleOutcome>, delay: Micros) -> Ruling {
        Ruling {
            rule: self.limit.id.clone(),
            key: self.key.clone(),
            cost: self.cost,
            outcome,
            delay,
        }
    }
}
