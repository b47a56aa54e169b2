//! What an admitted request was charged, and corrections to that.
//!
//! A response, a handler's receipt and a shadow rule's late answer all arrive here. A rule's steps go
//! to the store one at a time, since a refund must know where the charge before it landed.

use std::{sync::Arc, time::Duration};

use http::response;
use tokio::runtime;

use super::item::{Balance, Expecting, Item};
use crate::{
    Report, RuleOutcome,
    limiter::Backend,
    rule::Options,
    store::{Action, Answer, Reply},
    sync::lock,
    time,
};

pub(crate) struct Bill {
    backend: Arc<Backend>,
    /// The request's runtime, for a correction that is made on another thread.
    runtime: Option<runtime::Handle>,
    items: Vec<Item>,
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
            ruling.cost = balance.due.unwrap_or(item.estimate);
            if *shadow {
                ruling.outcome = balance.trial.map(RuleOutcome::of_trial);
                ruling.delay = balance.trial.flatten().unwrap_or(0);
            }
        }
    }

    pub(super) fn items(&self) -> &[Item] {
        &self.items
    }

    /// Sets the true cost under `rule`, which the response then leaves alone.
    pub(super) fn settle(self: &Arc<Self>, rule: &str, cost: u64) {
        self.change(rule, |balance| {
            (balance.due, balance.is_settled) = (Some(cost), true);
        });
    }

    pub(super) fn reset(self: &Arc<Self>, rule: &str) {
        self.change(rule, |balance| {
            (balance.due, balance.is_settled, balance.wants_reset) = (Some(0), true, true);
        });
    }

    /// Lets the rules that judge by the response do so. Without one, the request was not served.
    pub(super) fn adjust(self: &Arc<Self>, response: Option<&response::Parts>) {
        for (index, item) in self.items.iter().enumerate() {
            // The body or the handler may yet give a cost, so the estimate is left until the bill closes.
            let cost = item.limit.actual_cost(response, item.estimate);
            if cost != item.estimate {
                self.set_due(index, cost);
            }
        }
    }

    /// Sets the cost of one item, as its response gives it. False if a handler has settled it.
    pub(super) fn set_due(self: &Arc<Self>, index: usize, cost: u64) -> bool {
        let _entered = self.runtime.as_ref().map(runtime::Handle::enter);
        let mut balance = lock(&self.items[index].balance);
        if balance.is_settled {
            return false;
        }
        balance.due = Some(cost);
        drop(balance);
        self.pay(index);
        true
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
                let pause = [first.with(Action::Pause(pause))];
                self.backend.correct(&pause).detach();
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
        if let Some((charges, expecting)) = self.items[index].next_step(self.backend.clock.micros())
        {
            self.follow(index, expecting, self.backend.correct(&charges));
        }
    }

    /// Takes in an answer, now or when it comes, and goes on to the item's next steps.
    fn follow(self: &Arc<Self>, index: usize, mut expecting: Expecting, mut answer: Answer) {
        if let Reply::Ready(result) = answer.0 {
            self.items[index].answered(expecting, result);
            return self.pay(index);
        }
        let (this, ticket) = (self.clone(), self.backend.ticket());
        let steps = async move {
            loop {
                this.items[index].answered(expecting, answer.resolve().await);
                let Some((charges, next)) =
                    this.items[index].next_step(this.backend.clock.micros())
                else {
                    return drop(ticket);
                };
                (answer, expecting) = (this.backend.correct(&charges), next);
            }
        };
        if let Ok(runtime) = runtime::Handle::try_current() {
            runtime.spawn(steps);
        }
    }
}

impl Drop for Bill {
    fn drop(&mut self) {
        for item in self.items.iter().filter(|item| item.close()) {
            let _entered = self.runtime.as_ref().map(runtime::Handle::enter);
            if let Some((charges, _)) = item.next_step(self.backend.clock.micros()) {
                self.backend.correct(&charges).detach();
            }
        }
    }
}
