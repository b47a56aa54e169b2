//! A tenant's share of a quota: its reserve before the store is asked, and its turn under delay.

use super::{
    Admission,
    claim::Claim,
    decide::{Next, Wait},
};
use crate::{
    fair::{QuotaShares, Stake},
    in_flight::{Demand, Permit},
    rule::Fair,
    store::{Action, Outcome, Source, Step},
    time::Micros,
};

impl Claim<'_> {
    /// What the request asks of its tenant's share of `step`, if that is shared fairly.
    #[inline]
    fn stake(&self, step: &Step) -> Option<(&Fair, Stake)> {
        self.limit.stake(self.tenant?, self.priority, step)
    }
}

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Sets each fair step's reserve, and lets it wait only if the request has its turn. Returns the
    /// time, for [`settle_shares`](Self::settle_shares), which must follow.
    pub(super) fn reserve_shares(&mut self) -> Micros {
        let now = self.backend.clock.micros();
        for claim in self.claims.iter().filter(|claim| claim.tenant.is_some()) {
            let overload = &claim.limit.overload;
            for step in &mut self.steps[claim.steps.clone()] {
                if let (Some((fair, stake)), Action::Take(take)) =
                    (claim.stake(step), &mut step.action)
                {
                    take.is_fair = true;
                    take.reserve = overload.reserve_for(claim.priority, step.quota.capacity())
                        + fair.shares.reserve(&stake, &step.quota, overload, now);
                    if overload.max_wait > 0 {
                        // Not 0, which would make a shaper a policer.
                        let patience = claim.patience(self.waited).max(1);
                        take.max_wait = if self.has_turn { patience } else { 1 };
                    }
                }
            }
        }
        now
    }

    /// Counts the outcomes against the tenants, if the store `has_answered`. What a tenant must leave
    /// for others then no longer shows as remaining.
    pub(super) fn settle_shares(&mut self, has_answered: bool, now: Micros) {
        let has_answered = has_answered && self.source != Source::Open;
        let is_admitted = self.outcomes.iter().all(Outcome::is_allowed);
        for claim in self.claims.iter().filter(|claim| claim.tenant.is_some()) {
            for index in claim.steps.clone() {
                let (step, outcome) = (&mut self.steps[index], &mut self.outcomes[index]);
                if let (Some((fair, stake)), Action::Take(take)) =
                    (claim.stake(step), &mut step.action)
                {
                    let answer = has_answered.then_some((&*outcome, is_admitted));
                    fair.shares.record(&stake, &step.quota, answer, now);
                    let capacity = step.quota.capacity();
                    let shed = claim.limit.overload.reserve_for(claim.priority, capacity);
                    let kept = std::mem::replace(&mut take.reserve, shed) - shed;
                    outcome.remaining = u64::from(outcome.remaining).saturating_sub(kept) as u32;
                }
            }
        }
    }

    /// Gives the tenants back the cost of an admitted request that will not run.
    pub(super) fn cancel_shares(&self) {
        for claim in self.enforced() {
            let steps = self.steps[claim.steps.clone()].iter();
            for (fair, stake) in steps.filter_map(|step| claim.stake(step)) {
                fair.shares.correct(&stake, -(stake.cost as f64));
            }
        }
    }

    /// Queues for a turn at the slowest quota, if the request was refused only for the lack of one.
    /// Otherwise, or if its turn would come too late, refuses it.
    #[cold]
    pub(super) fn await_turn(&mut self) -> Next {
        let Some((index, at, permit)) = self.ask_for_turn() else {
            return Err(self.refuse(|decision| decision));
        };
        let (claim, outcome) = (&self.claims[index], self.outcomes[at]);
        let ahead = claim.stake(&self.steps[at]).map_or(0.0, |(fair, stake)| {
            tokens_ahead(&fair.shares, &stake, &permit)
        });
        let wait = outcome.retry_at - outcome.now + self.steps[at].quota.time_for(ahead);
        let excess = wait.saturating_sub(claim.patience(self.waited));
        if excess > 0 {
            self.outcomes[at].retry_at = outcome.now + excess;
        } else if let Some(queued) = self.line_up(index, permit) {
            // A request that waits is not in flight.
            self.permits.clear();
            return Ok(Some(Wait::Turn(queued)));
        }
        Err(self.refuse(|decision| decision))
    }

    /// The permit for a turn, with the indices of its claim and its step.
    fn ask_for_turn(&self) -> Option<(usize, usize, Permit)> {
        let mut slowest: Option<(Micros, _, _, _, _)> = None;
        for (index, claim) in self.claims.iter().enumerate() {
            let steps = claim.steps.clone().filter(|_| !claim.is_shadow());
            for at in steps.filter(|&at| !self.outcomes[at].is_allowed()) {
                let (fair, stake) = claim.stake(&self.steps[at])?;
                let outcome = &self.outcomes[at];
                if self.has_turn || claim.patience(self.waited) == 0 || !outcome.can_retry() {
                    return None;
                }
                if slowest.is_none_or(|(time, ..)| outcome.retry_at > time) {
                    slowest = Some((outcome.retry_at, index, at, fair, stake));
                }
            }
        }
        let (_, index, at, fair, stake) = slowest?;
        let time = self.steps[at].quota.time_for(stake.cost as f64);
        let demand = Demand {
            key: stake.limit,
            places: time.clamp(1, Fair::LOOKAHEAD),
            priority: stake.priority,
            overload: crate::Overload::reject(),
            ..self.claims[index].demand(&fair.turns, &self.backend.clock)
        };
        Some((index, at, demand.enter(true)?))
    }
}

/// What will be served before a request that has just joined the line: its tenant's backlog, and the
/// other tenants' shares while that is.
fn tokens_ahead(shares: &QuotaShares, stake: &Stake, permit: &Permit) -> f64 {
    let (own, all) = permit.backlog();
    let backlog = own.cost.saturating_sub(stake.cost) as f64;
    let others = (all.weight - own.weight) as f64 / own.weight.max(1) as f64;
    let contested = (backlog - shares.credit(stake)).max(0.0);
    backlog + (contested * others).min((all.cost - own.cost) as f64)
}
