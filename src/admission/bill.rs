//! What an admitted request was charged, and corrections to that.
//!
//! A response, a handler's receipt and a shadow rule's late answer all arrive here. A rule's steps go
//! to the store one at a time, since a refund must know where the charge before it landed.

use std::{
    iter::zip,
    sync::{Arc, Mutex},
    time::Duration,
};

use http::response;
use tokio::runtime;

use crate::{
    Key, Priority, Report, RuleOutcome,
    fair::Tenant,
    limiter::Backend,
    rule::{Limit, Options},
    rule_outcome::Trial,
    store::{Action, Answer, Charge, Outcome, Reply, Source, StoreError, Verdict},
    sync::lock,
    time,
};

/// Beyond this many, the oldest payments are merged, which can only make a refund smaller.
const MAX_PAYMENTS: usize = 16;

pub(crate) struct Bill {
    backend: Arc<Backend>,
    /// The request's runtime, for a correction that is made on another thread.
    runtime: Option<runtime::Handle>,
    items: Vec<Item>,
}

/// One rule's part of a bill.
pub(super) struct Item {
    pub(super) limit: Arc<Limit>,
    key: Key,
    /// One for each quota, as the request made them.
    charges: Vec<Charge>,
    cost: u64,
    priority: Priority,
    tenant: Option<Tenant>,
    balance: Mutex<Balance>,
}

#[derive(Default)]
struct Balance {
    source: Source,
    /// What has been charged, oldest first.
    payments: Vec<Payment>,
    /// What the payments should come to.
    due: u64,
    /// Whether the handler has set `due`, which the response then leaves alone.
    is_settled: bool,
    wants_reset: bool,
    /// Whether a step is with the store, or the rule is in shadow mode and refused the request.
    is_held: bool,
    /// Set once a shadow rule has been answered.
    trial: Option<Trial>,
}

struct Payment {
    cost: u32,
    /// One for each quota.
    outcomes: Vec<Outcome>,
}

/// What to do with the store's answer to an item's step.
#[derive(Clone, Copy)]
enum Expecting {
    /// A shadow rule's own decision.
    Trial,
    Payment(u32),
    Nothing,
}

impl Item {
    /// `paid` is what the store made of `charges`. A shadow rule has not asked yet.
    pub(super) fn new(
        limit: &Arc<Limit>,
        key: &Key,
        charges: Vec<Charge>,
        (cost, priority, tenant): (u64, Priority, Option<Tenant>),
        paid: Option<(Source, &[Outcome])>,
    ) -> Self {
        let mut balance = Balance {
            due: cost,
            is_held: paid.is_none(),
            ..Balance::default()
        };
        if let Some((source, outcomes)) = paid {
            balance.source = source;
            balance.record(cost.try_into().unwrap_or(u32::MAX), outcomes);
        }
        Self {
            limit: limit.clone(),
            key: key.clone(),
            charges,
            cost,
            priority,
            tenant,
            balance: Mutex::new(balance),
        }
    }

    /// The next step towards what is due. The balance is held until the store has answered it.
    fn next_step(&self) -> Option<(Source, Vec<Charge>, Expecting)> {
        let balance = &mut *lock(&self.balance);
        let paid: u64 = balance.payments.iter().map(|it| u64::from(it.cost)).sum();
        let difference = u32::try_from(balance.due.abs_diff(paid)).unwrap_or(u32::MAX);
        let (charges, expecting) = if balance.is_held {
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
        balance.is_held = true;
        Some((balance.source, charges, expecting))
    }

    fn refund(&self, payment: &mut Payment, cost: u32) -> Vec<Charge> {
        payment.cost -= cost;
        self.correct_shares(-f64::from(cost));
        let refund = |(charge, outcome): (&Charge, &mut Outcome)| {
            let quota = charge.step.quota;
            let refund = charge.with(Action::Refund(self.limit.refund(&quota, cost, outcome)));
            // In a bucket, what is left of the payment now drains sooner.
            if quota.algorithm.is_bucket() {
                let sooner = (u128::from(cost) * u128::from(quota.period))
                    .div_ceil(quota.count.max(1).into());
                outcome.whole_at = outcome
                    .whole_at
                    .saturating_sub(sooner.try_into().unwrap_or(u64::MAX));
            }
            refund
        };
        zip(&self.charges, &mut payment.outcomes)
            .map(refund)
            .collect()
    }

    fn correct_shares(&self, change: f64) {
        let stake = |it: &Charge| self.limit.stake(self.tenant?, self.priority, &it.step);
        for (fair, stake) in self.charges.iter().filter_map(stake) {
            fair.shares.correct(&stake, change);
        }
    }

    fn answered(&self, expecting: Expecting, answer: Result<Verdict, StoreError>) {
        let trial = (answer.as_ref().ok())
            .filter(|_| matches!(expecting, Expecting::Trial))
            .map(|verdict| self.limit.count_in_shadow(&verdict.outcomes, self.priority));
        let (verdict, mut balance) = (answer.unwrap_or_default(), lock(&self.balance));
        balance.trial = balance.trial.or(trial);
        match expecting {
            Expecting::Trial if trial.flatten().is_none() => return,
            Expecting::Trial => {
                balance.source = verdict.source;
                balance.record(self.cost.try_into().unwrap_or(u32::MAX), &verdict.outcomes);
            }
            // One that failed may have run, so it is neither sent again nor refunded.
            Expecting::Payment(cost) => balance.record(cost, &verdict.outcomes),
            Expecting::Nothing => {}
        }
        balance.is_held = false;
    }
}

impl Balance {
    fn record(&mut self, cost: u32, outcomes: &[Outcome]) {
        if self.payments.len() == MAX_PAYMENTS {
            let second = self.payments.remove(1);
            self.payments[0].cost = self.payments[0].cost.saturating_add(second.cost);
        }
        self.payments.push(Payment {
            cost,
            outcomes: outcomes.to_vec(),
        });
    }
}

impl Bill {
    /// Also starts the trials of shadow rules, which no request waits for.
    pub(super) fn open(backend: &Arc<Backend>, items: Vec<Item>) -> Arc<Self> {
        let bill = Arc::new(Self {
            backend: backend.clone(),
            runtime: runtime::Handle::try_current().ok(),
            items,
        });
        for (index, item) in bill.items.iter().enumerate() {
            if item.limit.options.shadow {
                bill.follow(index, Expecting::Trial, backend.decide(&item.charges));
            }
        }
        bill
    }

    /// Puts the true costs in `report`, and what the store has made of the shadow rules. A rehearsal
    /// comes after its rule, and so has the last word.
    pub(super) fn complete(&self, report: &mut Report) {
        for item in &self.items {
            let Options { name, shadow, .. } = &item.limit.options;
            let Some(ruling) = report.0.iter_mut().find(|it| it.rule() == name) else {
                continue;
            };
            let balance = lock(&item.balance);
            ruling.cost = balance.due;
            if *shadow {
                ruling.outcome = balance.trial.map(RuleOutcome::of_trial);
                ruling.delay = balance.trial.flatten().unwrap_or(0);
            }
        }
    }

    /// Sets the true cost under `rule`. A counter holds no more than `u32::MAX`.
    pub(super) fn settle(self: &Arc<Self>, rule: &str, cost: u64) {
        self.change(rule, |balance| {
            (balance.due, balance.is_settled) = (cost.min(u32::MAX.into()), true);
        });
    }

    pub(super) fn reset(self: &Arc<Self>, rule: &str) {
        self.change(rule, |balance| {
            (balance.due, balance.is_settled, balance.wants_reset) = (0, true, true);
        });
    }

    /// Lets the rules that judge by the response do so. Without one, the request was not served.
    pub(super) fn adjust(self: &Arc<Self>, response: Option<&response::Parts>) {
        for (index, item) in self.items.iter().enumerate() {
            // The rule's closure runs outside the lock.
            let cost = item
                .limit
                .actual_cost(response, item.cost)
                .min(u32::MAX.into());
            let mut balance = lock(&item.balance);
            if !balance.is_settled {
                balance.due = cost;
            }
            drop(balance);
            self.pay(index);
        }
    }

    pub(super) fn now(&self) -> Duration {
        self.backend.clock.now()
    }

    /// Pauses the key of each rule that obeys a provider.
    pub(super) fn pause(&self, asked: Duration) {
        for item in self.items.iter().filter(|item| !item.limit.options.shadow) {
            if let (pause @ 1.., Some(first)) = (
                time::span(asked).min(item.limit.max_pause),
                item.charges.first(),
            ) {
                let source = lock(&item.balance).source;
                self.backend
                    .amend(source, &[first.with(Action::Pause(pause))]);
            }
        }
    }

    fn change(self: &Arc<Self>, rule: &str, change: impl Fn(&mut Balance)) {
        let _entered = self.runtime.as_ref().map(runtime::Handle::enter);
        for (index, item) in self.items.iter().enumerate() {
            if item.limit.options.name == rule {
                change(&mut lock(&item.balance));
            }
            self.pay(index);
        }
    }

    fn pay(self: &Arc<Self>, index: usize) {
        if let Some((source, charges, expecting)) = self.items[index].next_step() {
            self.follow(index, expecting, self.backend.correct(source, &charges));
        }
    }

    /// Takes in an answer, now or when it comes, and goes on to the item's next step.
    fn follow(self: &Arc<Self>, index: usize, expecting: Expecting, answer: Answer) {
        let this = self.clone();
        let then = move |answer| {
            this.items[index].answered(expecting, answer);
            this.pay(index);
        };
        match answer.0 {
            Reply::Ready(answer) => then(answer),
            Reply::Pending(answer) => {
                if let Ok(runtime) = runtime::Handle::try_current() {
                    runtime.spawn(async move { then(answer.await) });
                }
            }
        }
    }
}
