//! Counting a refusal, and explaining it.

use std::sync::Arc;

use super::claims::{Claim, Claims};
use crate::{
    Reason, Refusal, Report, RuleOutcome,
    refusal::{QuotaStatus, Statuses},
    store::Source,
};

/// The refusal when at least one of the outcomes is one.
#[cold]
pub(super) fn by_quotas<const N: usize>(claims: &Claims<'_, N>) -> Refusal {
    let statuses = statuses(claims);
    let tightness = |&index: &usize| statuses[index].decision.tightness();
    let mut worst: Option<(usize, Reason)> = None;
    for claim in claims.enforced() {
        let refused = (claim.steps.clone()).filter(|&at| !statuses[at].decision.is_allowed());
        let Some(index) = refused.max_by_key(tightness) else {
            continue;
        };
        let reason = (claim.limit).count_refusal(
            statuses[index].may_be_for_load(),
            &claim.key,
            claim.priority,
        );
        if worst.is_none_or(|(worst, _)| tightness(&index) > tightness(&worst)) {
            worst = Some((index, reason));
        }
    }
    let (worst, reason) = worst.unwrap_or((0, Reason::OverLimit));
    Refusal::new(reason, statuses, worst)
}

/// The refusal when the store has failed closed. It was asked, so there is an enforced claim.
#[cold]
pub(super) fn by_store<const N: usize>(claims: &Claims<'_, N>) -> Refusal {
    for claim in claims.enforced() {
        claim
            .limit
            .count(RuleOutcome::Unavailable, &claim.key, claim.priority);
    }
    let first = claims.enforced().next().unwrap_or(&claims.list[0]);
    Refusal::bare(&first.limit.id, Reason::StoreUnavailable, true)
}

/// Where the request stands with each quota.
pub(super) fn statuses<const N: usize>(claims: &Claims<'_, N>) -> Statuses {
    let status = |(index, claim): (usize, &Claim<'_>)| {
        let (step, outcome) = (&claims.steps[index], &claims.outcomes[index]);
        QuotaStatus::new(&claim.limit.id, step, outcome, claim.steps.len() > 1)
    };
    let counted = (claims.enforced_steps()).filter(|_| claims.source != Source::Open);
    counted.map(status).collect()
}

/// Adds a report to `refusal`, if the layer exposes them.
#[cold]
pub(super) fn with_report<const N: usize>(refusal: Refusal, claims: &mut Claims<'_, N>) -> Refusal {
    let Some(Report(keyless)) = claims.report.take() else {
        return refusal;
    };
    let ruling = |claim: &Claim<'_>| {
        let refused = (refusal.statuses().iter())
            .filter(|it| Arc::ptr_eq(&it.rule, &claim.limit.id) && !it.decision.is_allowed())
            .max_by_key(|status| status.decision.tightness());
        let outcome = match refusal.reason() {
            Reason::StoreUnavailable if claim.is_enforced() => Some(RuleOutcome::Unavailable),
            _ => refused.map(|it| claim.limit.refusal(it.may_be_for_load())),
        };
        claim.ruling(outcome, 0)
    };
    let report = Report(claims.list.iter().map(ruling).chain(keyless).collect());
    refusal.with_report(report)
}
