//! One rule's part of a bill: what has been paid, what is due, and the next step from one to the other.

use std::{
    iter::zip,
    sync::{Arc, Mutex},
};

use super::claims::Claim;
use crate::{
    Key, Priority, algorithm,
    fair::Tenant,
    rule::Limit,
    rule_outcome::Trial,
    store::{Action, Charge, Outcome, Step, StoreError, Verdict},
    sync::lock,
};

/// Beyond this many, the oldest payments are merged, which can only make a refund smaller.
const MAX_PAYMENTS: usize = 16;

pub(super) struct Item {
    pub(super) limit: Arc<Limit>,
    key: Key,
    /// One for each quota, as the request made them.
    pub(super) charges: Vec<Charge>,
    pub(super) cost: u64,
    priority: Priority,
    tenant: Option<Tenant>,
    pub(super) balance: Mutex<Balance>,
}

#[derive(Default)]
pub(super) struct Balance {
    /// What has been charged, oldest first.
    payments: Vec<Payment>,
    /// What the payments should come to.
    pub(super) due: u64,
    /// Whether the handler has set `due`, which the response then leaves alone.
    pub(super) is_settled: bool,
    pub(super) wants_reset: bool,
    /// Whether a step is with the store, or the rule is in shadow mode and refused the request.
    is_busy: bool,
    /// Set once a shadow rule has been answered.
    pub(super) trial: Option<Trial>,
}

struct Payment {
    cost: u32,
    /// One for each quota.
    outcomes: Vec<Outcome>,
}

/// What to do with the store's answer to an item's step.
#[derive(Clone, Copy)]
pub(super) enum Expecting {
    /// A shadow rule's own decision.
    Trial,
    Payment(u32),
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
            priority: claim.priority,
            tenant: claim.tenant,
            balance: Mutex::new(Balance {
                due: claim.cost,
                is_busy: true,
                ..Balance::default()
            }),
        }
    }

    /// Records what became of the request's charges.
    pub(super) fn paid(&self, outcomes: impl IntoIterator<Item = Outcome>) {
        let mut balance = lock(&self.balance);
        balance.is_busy = false;
        balance.record(self.cost.try_into().unwrap_or(u32::MAX), outcomes);
    }

    /// The next step towards what is due. There is no other until the store has answered it.
    pub(super) fn next_step(&self) -> Option<(Vec<Charge>, Expecting)> {
        let balance = &mut *lock(&self.balance);
        let paid: u64 = balance.payments.iter().map(|it| u64::from(it.cost)).sum();
        let difference = u32::try_from(balance.due.abs_diff(paid)).unwrap_or(u32::MAX);
        let (charges, expecting) = if balance.is_busy {
            return None;
        } else if balance.wants_reset {
            balance.wants_reset = false;
            balance.payments.clear();
            (
                self.limit.every_counter(&self.key, Action::Reset),
                Expecting::Nothing,
            )
        } else if balance.due > paid {
            self.correct_shares(difference.into());
            let spend = |charge: &Charge| charge.with(Action::Spend(difference));
            (
                self.charges.iter().map(spend).collect(),
                Expecting::Payment(difference),
            )
        } else if balance.due < paid {
            let last = balance.payments.last_mut()?;
            let refunds = self.refund(last, difference.min(last.cost));
            balance.payments.retain(|payment| payment.cost > 0);
            (refunds, Expecting::Nothing)
        } else {
            return None;
        };
        balance.is_busy = true;
        Some((charges, expecting))
    }

    fn refund(&self, payment: &mut Payment, cost: u32) -> Vec<Charge> {
        payment.cost -= cost;
        self.correct_shares(-f64::from(cost));
        let refund = |(charge, outcome): (&Charge, &mut Outcome)| {
            let quota = charge.step.quota;
            let refund = charge.refund(cost, outcome);
            // In a bucket, what is left of the payment now drains sooner.
            if quota.algorithm.is_bucket() {
                let sooner = algorithm::drain_time(&quota, cost.into());
                outcome.whole_at = outcome.whole_at.saturating_sub(sooner);
            }
            refund
        };
        zip(&self.charges, &mut payment.outcomes)
            .map(refund)
            .collect()
    }

    fn correct_shares(&self, change: f64) {
        let share = |it: &Charge| self.limit.share(self.tenant?, self.priority, &it.step);
        for (fair, share) in self.charges.iter().filter_map(share) {
            fair.shares.correct(&share, change);
        }
    }

    pub(super) fn answered(&self, expecting: Expecting, answer: Result<Verdict, StoreError>) {
        let mut outcomes = answer.unwrap_or_default().outcomes;
        if matches!(expecting, Expecting::Trial) && !outcomes.is_empty() {
            let trial = self.limit.count_in_shadow(&outcomes, self.priority);
            lock(&self.balance).trial = Some(trial);
        }
        let mut balance = lock(&self.balance);
        match expecting {
            Expecting::Trial if balance.trial.flatten().is_none() => return,
            Expecting::Trial => balance.record(self.cost.try_into().unwrap_or(u32::MAX), outcomes),
            // One that failed may have run, so it is neither sent again nor refunded.
            Expecting::Payment(cost) => {
                for (charge, outcome) in zip(&self.charges, &mut outcomes) {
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
    fn record(&mut self, cost: u32, outcomes: impl IntoIterator<Item = Outcome>) {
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
