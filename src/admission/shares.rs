//! A tenant's share of a quota: its reserve before the store is asked, and its turn under delay.

use super::{
    claims::{Claim, Claims},
    places::{self, InLine},
};
use crate::{
    Overload,
    fair::{QuotaShares, ShareClaim},
    http::style::Detail,
    in_flight::{CapClaim, Permit},
    limiter::Backend,
    rule::Fair,
    store::{Action, Outcome, Source, Step},
    time::Micros,
};

/// Whether the quota of `step` is shared fairly.
pub(super) fn is_fair(claim: &Claim<'_>, step: &Step) -> bool {
    claim.tenant.is_some() && QuotaShares::suit(&step.quota)
}

/// What `step` asks of its tenant's share, if it takes from a quota that is shared fairly.
#[inline]
fn of<'a>(claim: &'a Claim<'_>, step: &Step) -> Option<(&'a Fair, ShareClaim)> {
    (claim.limit.share(claim.tenant?, claim.priority, step)).filter(|_| !step.only_looks())
}

/// Adds to each fair step's reserve what its tenant must leave for others. [`record`] must follow.
pub(super) fn reserve<const N: usize>(claims: &mut Claims<'_, N>, backend: &Backend) {
    for claim in claims.list.iter().filter(|claim| claim.tenant.is_some()) {
        let (overload, now) = (&claim.limit.overload, backend.clock.micros());
        for step in &mut claims.steps[claim.steps.clone()] {
            if let (Some((fair, share)), Action::Take(take)) = (of(claim, step), &mut step.action) {
                let (reserve, overdraft) = fair.shares.reserve(&share, &step.quota, overload, now);
                (take.is_fair, take.overdraft) = (true, overdraft);
                take.reserve += reserve;
            }
        }
    }
}

/// Counts the outcomes against the tenants, if the store `has_answered`. What a tenant must leave for
/// others then no longer shows as remaining.
#[inline(always)]
pub(super) fn record<const N: usize>(
    claims: &mut Claims<'_, N>,
    has_answered: bool,
    backend: &Backend,
) {
    if !claims.are_plain {
        record_each(claims, has_answered, backend);
    }
}

#[inline(never)]
fn record_each<const N: usize>(claims: &mut Claims<'_, N>, has_answered: bool, backend: &Backend) {
    let (steps, outcomes) = (&mut claims.steps, &mut claims.outcomes);
    for claim in claims.list.iter().filter(|claim| claim.tenant.is_some()) {
        let (overload, now) = (&claim.limit.overload, backend.clock.micros());
        let goes_now = outcomes.iter().all(Outcome::goes_now);
        let is_admitted = goes_now || outcomes.iter().all(Outcome::is_allowed);
        for index in claim.steps.clone() {
            let waits = |at: usize| outcomes[at].delay() > 0;
            let is_decided = has_answered
                && claims.source != Source::Open
                && (goes_now || !Step::is_put_off(&steps[..outcomes.len()], index, waits));
            let (step, outcome) = (&mut steps[index], &mut outcomes[index]);
            if let (Some((fair, share)), Action::Take(take)) = (of(claim, step), &mut step.action) {
                let answer = is_decided.then_some((&*outcome, is_admitted));
                let is_shown = !is_admitted || claims.detail != Detail::Nothing;
                let kept =
                    (fair.shares).record(&share, &step.quota, overload, (answer, is_shown), now);
                outcome.remaining = outcome.remaining.saturating_sub(kept);
                take.reserve = overload.reserve_for(claim.priority, step.quota.capacity());
            } else if has_answered
                && claim.cost > 0
                && let Some((fair, share)) =
                    (claim.tenant).and_then(|it| claim.limit.share(it, claim.priority, step))
            {
                // It was charged before a wait, and has now been looked at again.
                let share = ShareClaim {
                    cost: claim.cost,
                    ..share
                };
                let kept = (fair.shares).kept(&share, &step.quota, overload, outcome, now);
                outcome.remaining = outcome.remaining.saturating_sub(kept);
            }
        }
    }
}

/// Gives the tenants back the cost of each step for which `is_given_back` is true.
pub(super) fn give_back<const N: usize>(
    claims: &Claims<'_, N>,
    is_given_back: impl Fn(&Step) -> bool,
) {
    for (index, claim) in claims.enforced_steps() {
        let step = &claims.steps[index];
        let share = (claim.tenant).and_then(|it| claim.limit.share(it, claim.priority, step));
        if let Some((fair, share)) = share.filter(|_| is_given_back(step)) {
            fair.shares.give_back(&share, claim.cost);
        }
    }
}

/// Lines up for a turn to book the fair step at `index`, which the store has just refused.
///
/// `None` if there is no seat, or if the turn would come too late. The outcome then says when to retry.
pub(super) fn line_up<const N: usize>(
    claims: &mut Claims<'_, N>,
    index: usize,
    backend: &Backend,
    waited: Micros,
) -> Option<Box<InLine>> {
    let position = claims
        .list
        .iter()
        .position(|it| it.steps.contains(&index))?;
    let (claim, step) = (&claims.list[position], &claims.steps[index]);
    let (fair, share) = of(claim, step)?;
    let turn = CapClaim {
        key: share.limit,
        places: (step.quota.time_for(share.cost as f64)).clamp(1, Fair::LOOKAHEAD),
        priority: share.priority,
        overload: Overload::reject(),
        ..places::on_cap(claim, &fair.turns, &backend.clock)
    };
    let permit = turn.enter(true)?;
    let outcome = &mut claims.outcomes[index];
    let ahead = tokens_ahead(&fair.shares, &share, &permit);
    let wait = outcome.retry_at - outcome.now + step.quota.time_for(ahead);
    if let excess @ 1.. = wait.saturating_sub(claim.patience(waited)) {
        outcome.retry_at = outcome.now + excess;
        return None;
    }
    InLine::new(&claims.list, position, permit, backend, waited)
}

/// What will be served before a request that has just joined the line: its tenant's backlog, and the
/// other tenants' shares while that is.
fn tokens_ahead(shares: &QuotaShares, share: &ShareClaim, permit: &Permit) -> f64 {
    let (own, all) = permit.backlog();
    let backlog = own.cost.saturating_sub(share.cost) as f64;
    let others = (all.weight - own.weight) as f64 / own.weight.max(1) as f64;
    let contested = (backlog - shares.credit(share)).max(0.0);
    backlog + (contested * others).min((all.cost - own.cost) as f64)
}
