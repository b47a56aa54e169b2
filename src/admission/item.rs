//! One rule's part of a bill: what has been paid, what is due, and the next step from one to the other.

use std::{
    iter::zip,
    sync::{Arc, Mutex},
};

use super::claims::Claim;
use crate::{
    Key, Priority, Usage, algorithm,
    fair::{ShareClaim, Tenant},
    rule::{Fair, Limit},
    rule_outcome::Trial,
    store::{Action, Charge, Keeper, Outcome, Step, StoreError, Verdict},
    sync::lock,
    time::Micros,
};

/// Beyond this many, the oldest payments are merged, which can only make a refund smaller.
const MAX_PAYMENTS: usize = 16;

pub(super) struct Item {
    pub(super) limit: Arc<Limit>,
    key: Key,
    /// One for each quota, as the request made them.
    pub(super) charges: Vec<Charge>,
    /// What it was charged up front, and what it costs if nothing says otherwise.
    pub(super) cost: u64,
    pub(super) estimate: u64,
    priority: Priority,
    tenant: Option<Tenant>,
    pub(super) balance: Mutex<Balance>,
}

#[derive(Default)]
pub(super) struct Balance {
    /// What has been charged, oldest first.
    payments: Vec<Payment>,
    /// The true cost, which the payments should come to. `None` while only the estimate is known.
    pub(super) due: Option<u64>,
    /// Whether the handler has set `due`, which the response then leaves alone.
    pub(super) is_settled: bool,
    pub(super) wants_reset: bool,
    /// Whether a step is with the store, or the rule is in shadow mode and refused the request.
    is_busy: bool,
    /// What the store said to the request itself. None if it was not asked.
    first_outcomes: Vec<Outcome>,
    /// Set once a shadow rule has been answered.
    pub(super) trial: Option<Trial>,
}

struct Payment {
    cost: u64,
    /// One for each quota.
    outcomes: Vec<Outcome>,
}

/// What to do with the store's answer to an item's step.
#[derive(Clone, Copy)]
pub(super) enum Expecting {
    /// A shadow rule's own decision.
    Trial,
    Payment(u64),
    Nothing,
}

impl Item {
    /// For the quotas of `steps`, under `limit`: the claim's own rule, or its rehearsal. It takes no step
    /// until it has been [`paid`](Self::paid), or has had its trial.
    pub(super) fn new(
        claim: &Claim<'_>,
        limit: &Arc<Limit>,
        steps: &[Step],
        has_receipt: bool,
    ) -> Self {
        let charge = |step: &Step| {
            let take = limit.take(&step.quota, claim.cost, claim.priority, has_receipt);
            Charge {
                rule: limit.id.clone(),
                key: claim.key.clone(),
                step: limit.step(&claim.key, step.index, &step.quota, take),
                quotas: claim.steps.len() as u8,
            }
        };
        Self {
            limit: limit.clone(),
            key: claim.key.clone(),
            charges: steps.iter().map(charge).collect(),
            cost: claim.cost,
            estimate: claim.estimate,
            priority: claim.priority,
            tenant: claim.tenant,
            balance: Mutex::new(Balance {
                is_busy: true,
                ..Balance::default()
            }),
        }
    }

    /// The highest cost that any of its counters can take.
    fn most(&self) -> u64 {
        (self.charges.iter().map(|it| it.step.quota.most()).max()).unwrap_or(0)
    }

    /// Records what became of the request's charges.
    pub(super) fn paid(&self, outcomes: impl IntoIterator<Item = Outcome>) {
        let mut balance = lock(&self.balance);
        balance.is_busy = false;
        balance.first_outcomes = outcomes.into_iter().collect();
        let outcomes = balance.first_outcomes.clone();
        balance.record(self.cost.min(self.most()), outcomes);
    }

    pub(super) fn due(&self) -> u64 {
        lock(&self.balance).due.unwrap_or(self.estimate)
    }

    /// Nothing more can change the cost. True if some of the estimate is still to be paid.
    pub(super) fn close(&self) -> bool {
        let due = self.due();
        if let Some((fair, tenant)) = self.limit.local.fair.as_ref().zip(self.tenant) {
            fair.estimates.record(tenant, self.estimate, due);
        }
        lock(&self.balance).due.replace(due).is_none() && self.cost < due
    }

    /// Where the key stood after this request, at the cost that is now due.
    pub(super) fn usage(&self) -> Vec<Usage> {
        let balance = lock(&self.balance);
        let usage = |(Charge { step, .. }, outcome): (&Charge, &Outcome)| {
            let outcome = outcome.scaled_to(step.quota.capacity());
            Usage::new(
                step.quota,
                &outcome.settled(step, balance.due.unwrap_or(self.estimate)),
            )
        };
        zip(&self.charges, &balance.first_outcomes)
            .map(usage)
            .collect()
    }

    /// Leaves [`usage`](Self::usage) empty, for a request that no one counted.
    pub(super) fn hide_usage(&self) {
        lock(&self.balance).first_outcomes.clear();
    }

    /// The next step towards what is due. There is no other until the store has answered it.
    pub(super) fn next_step(&self, now: Micros) -> Option<(Vec<Charge>, Expecting)> {
        let balance = &mut *lock(&self.balance);
        let paid: u64 = balance.payments.iter().map(|it| it.cost).sum();
        let due = balance.due.unwrap_or(self.cost).min(self.most());
        let difference = due.abs_diff(paid);
        let (charges, expecting) = if balance.is_busy {
            return None;
        } else if balance.wants_reset {
            balance.wants_reset = false;
            balance.payments.clear();
            (
                self.limit.every_counter(&self.key, Action::Reset),
                Expecting::Nothing,
            )
        } else if due > paid {
            self.correct_shares(difference as f64, now);
            let spend = |charge: &Charge| charge.with(Action::Spend(difference));
            (
                self.charges.iter().map(spend).collect(),
                Expecting::Payment(difference),
            )
        } else if due < paid {
            let last = balance.payments.last_mut()?;
            self.correct_shares(-(difference.min(last.cost) as f64), now);
            let refunds = self.refund(last, difference.min(last.cost));
            balance.payments.retain(|payment| payment.cost > 0);
            (refunds, Expecting::Nothing)
        } else {
            return None;
        };
        balance.is_busy = true;
        Some((charges, expecting))
    }

    fn refund(&self, payment: &mut Payment, cost: u64) -> Vec<Charge> {
        payment.cost -= cost;
        let refund = |(charge, outcome): (&Charge, &mut Outcome)| {
            let quota = charge.step.quota;
            let mut refund = charge.refund(cost, outcome);
            if let Action::Refund(refund) = &mut refund.step.action {
                refund.kept = payment.cost;
            }
            // In a bucket, what is left of the payment now drains sooner.
            if quota.algorithm.is_bucket() {
                let sooner = algorithm::drain_time(&quota, cost);
                outcome.whole_at = outcome.whole_at.saturating_sub(sooner);
            }
            refund
        };
        zip(&self.charges, &mut payment.outcomes)
            .map(refund)
            .collect()
    }

    fn share(&self, step: &Step) -> Option<(&Fair, ShareClaim)> {
        self.limit.share(self.tenant?, self.priority, step)
    }

    fn correct_shares(&self, change: f64, now: Micros) {
        for Charge { step, .. } in &self.charges {
            if let Some((fair, share)) = self.share(step) {
                fair.shares.settle(&share, &step.quota, change, now);
            }
        }
    }

    pub(super) fn answered(&self, expecting: Expecting, answer: Result<Verdict, StoreError>) {
        let mut outcomes = answer.unwrap_or_default().outcomes;
        if matches!(expecting, Expecting::Trial) && !outcomes.is_empty() {
            let trial = self
                .limit
                .count_in_shadow(&outcomes, &self.key, self.priority);
            lock(&self.balance).trial = Some(trial);
        }
        let mut balance = lock(&self.balance);
        match expecting {
            Expecting::Trial if balance.trial.flatten().is_none() => return,
            Expecting::Trial => {
                drop(balance);
                return self.paid(outcomes);
            }
            // One that failed may have run, so it is neither sent again nor refunded.
            Expecting::Payment(cost) => {
                for (charge, outcome) in zip(&self.charges, &mut outcomes) {
                    self.limit.review_late_cost(&charge.step.quota, outcome);
                    if let Some((fair, share)) = self
                        .share(&charge.step)
                        .filter(|_| outcome.keeper == Keeper::Store)
                    {
                        fair.shares.confirm(&share, cost, outcome);
                    }
                    // That time may be the end of the block, which says nothing of when the payment drains.
                    if outcome.blocked && charge.step.quota.algorithm.is_bucket() {
                        outcome.whole_at = outcome.at;
                    }
                }
                balance.record(cost, outcomes);
            }
            Expecting::Nothing => {}
        }
        balance.is_busy = false;
    }
}

impl Balance {
    fn record(&mut self, cost: u64, outcomes: impl IntoIterator<Item = Outcome>) {
        if self.payments.len() == MAX_PAYMENTS {
            let second = self.payments.remove(1);
            self.payments[0].cost = self.payments[0].cost.saturating_add(second.cost);
        }
        self.payments.push(Payment {
            cost,
            outcomes: outcomes.into_iter().collect(),
        });
    }
}
