//! Counting a refusal, and explaining it.

use super::Admission;
use crate::{
    Decision, Reason, Refusal, RuleOutcome,
    refusal::{QuotaStatus, Statuses},
    store::Source,
};

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// `read` is applied to each quota's decision, and must leave at least one refused.
    #[cold]
    pub(super) fn refuse(&self, read: fn(Decision) -> Decision) -> Refusal {
        let statuses = self.statuses(read);
        let tightness = |&index: &usize| statuses[index].decision.tightness();
        let mut worst: Option<(usize, Reason)> = None;
        for claim in self.enforced() {
            let refused = (claim.steps.clone()).filter(|&at| !statuses[at].decision.is_allowed());
            let Some(index) = refused.max_by_key(tightness) else {
                continue;
            };
            let can_retry = statuses[index].decision.retry_after().is_some();
            let reason = claim.limit.refuse(can_retry, claim.priority);
            if worst.is_none_or(|(worst, _)| tightness(&index) > tightness(&worst)) {
                worst = Some((index, reason));
            }
        }
        let (worst, reason) = worst.unwrap_or((0, Reason::OverLimit));
        Refusal::new(reason, statuses, worst)
    }

    /// The refusal when the store has failed closed. It was asked, so there is an enforced claim.
    #[cold]
    pub(super) fn unavailable(&self) -> Refusal {
        for claim in self.enforced() {
            claim
                .limit
                .count_refusal(RuleOutcome::Unavailable, claim.priority);
        }
        let first = self.enforced().next().unwrap_or(&self.claims[0]);
        Refusal::bare(&first.limit.id, Reason::StoreUnavailable, true)
    }

    /// Where the request stands with each quota, with each decision passed through `read`.
    pub(super) fn statuses(&self, read: impl Fn(Decision) -> Decision) -> Statuses {
        let mut statuses = Statuses::new();
        for claim in self.enforced().filter(|_| self.source != Source::Open) {
            statuses.extend(claim.steps.clone().map(|index| QuotaStatus {
                rule: claim.limit.id.clone(),
                quota: Some(self.steps[index].quota),
                one_of_several: claim.steps.len() > 1,
                decision: read(self.outcomes[index].decision()),
                whole_at: self.outcomes[index].whole_at,
            }));
        }
        statuses
    }
}
