//! A request's place under a cap that all servers share.
//!
//! The cap is a sliding log whose period is a [term](Quota::PLACE_TERM), and a place is an entry in it. The entry is
//! taken with the request's quotas, moved to the present while the request runs, and refunded at its end. Whatever
//! is lost on the way, it expires within a term.
//!
//! A refund finds its entry by its time, which other places can share. So no entry is ever refunded twice: after a
//! call that may have run, it is left to expire.

use std::{
    future::poll_fn,
    slice,
    sync::{Arc, Mutex, atomic::Ordering},
    task::Poll,
};

use tokio::{runtime, task::AbortHandle};

use crate::{
    Priority, Quota, Report, RuleOutcome,
    limiter::Backend,
    rule::Limit,
    rule_outcome::Trial,
    store::{Action, Answer, Charge, Keeper, Outcome, Refund, Reply, StoreError, Verdict},
    sync::lock,
    time::{Micros, SECOND},
};

/// Two renewals in a row can fail, and the third is still in time.
const RENEW_AFTER: Micros = Quota::PLACE_TERM * 2 / 7;

/// For a place that the store lacks, or has failed to renew.
const RETRY_AFTER: Micros = SECOND;

/// What a request asks of a shared cap.
#[derive(Clone)]
pub(super) struct SharedClaim {
    pub(super) backend: Arc<Backend>,
    pub(super) limit: Arc<Limit>,
    /// It takes the place.
    pub(super) charge: Charge,
    /// The request's runtime, for a place that is given up on another thread.
    pub(super) runtime: Option<runtime::Handle>,
}

/// Dropping it gives the place back.
pub(super) struct SharedPlace {
    holding: Arc<Holding>,
    /// The task that renews it.
    keeper: Option<AbortHandle>,
}

struct Holding {
    claim: SharedClaim,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    in_store: Option<Outcome>,
    /// Every place is in the stand-in too, so that an outage starts from the requests that run here.
    in_stand_in: Option<Outcome>,
    /// Whether a call is with the store. If the request ends meanwhile, the keeper gives the place back.
    is_busy: bool,
    has_ended: bool,
    /// For a shadow rule, once it has been answered.
    trial: Option<Trial>,
}

impl SharedClaim {
    /// Keeps the place that the request was given with `outcome`.
    pub(super) fn keep(self, outcome: &Outcome) -> SharedPlace {
        let holding = Holding::new(self);
        holding.record(outcome);
        holding.start(None)
    }

    /// Takes a place, whether or not there is room.
    pub(super) fn force(self) -> SharedPlace {
        let holding = Holding::new(self);
        let renewal = holding.renew();
        holding.start(Some((renewal, Purpose::Renewal)))
    }

    /// Takes a place if there is room, and counts what the rule would have done. No request waits for that.
    pub(super) fn try_in_shadow(self, priority: Priority) -> SharedPlace {
        let answer = self.backend.decide(slice::from_ref(&self.charge));
        Holding::new(self).start(Some((answer, Purpose::Trial(priority))))
    }
}

#[derive(Clone, Copy)]
enum Purpose {
    Renewal,
    Trial(Priority),
}

impl Holding {
    fn new(claim: SharedClaim) -> Arc<Self> {
        Arc::new(Self {
            claim,
            state: Mutex::default(),
        })
    }

    fn start(self: Arc<Self>, mut call: Option<(Answer, Purpose)>) -> SharedPlace {
        if let Some((answer, purpose)) = call.take() {
            match answer.0 {
                Reply::Ready(result) => self.answered(purpose, &result),
                Reply::Pending(_) => call = Some((answer, purpose)),
            }
        }
        lock(&self.state).is_busy = call.is_some();
        let SharedClaim { limit, charge, .. } = &self.claim;
        (limit.local.shared_places).fetch_add(charge.step.cost(), Ordering::Relaxed);
        let keeper = (self.claim.runtime.as_ref())
            .map(|it| it.spawn(self.clone().keep(call)).abort_handle());
        SharedPlace {
            holding: self,
            keeper,
        }
    }

    async fn keep(self: Arc<Self>, mut call: Option<(Answer, Purpose)>) {
        let backend = &self.claim.backend;
        let mut has_failed = false;
        loop {
            if let Some((answer, purpose)) = call.take() {
                let _ticket = backend.ticket();
                let result = self.hear(answer).await;
                has_failed = result.is_err();
                self.answered(purpose, &result);
                if self.set_busy(false) {
                    return self.give_back();
                }
            }
            let is_safe = match &*lock(&self.state) {
                State {
                    trial: Some(None), ..
                } => return,
                state => state.in_store.is_some() && !has_failed,
            };
            backend
                .clock
                .timer(if is_safe { RENEW_AFTER } else { RETRY_AFTER })
                .await;
            if self.set_busy(true) {
                return;
            }
            call = Some((self.renew(), Purpose::Renewal));
        }
    }

    /// True if the request has ended.
    fn set_busy(&self, is_busy: bool) -> bool {
        let mut state = lock(&self.state);
        state.is_busy = is_busy;
        state.has_ended
    }

    /// A connection that has frozen must not hold up the next renewal. Its answer is still awaited.
    async fn hear(self: &Arc<Self>, answer: Answer) -> Result<Verdict, StoreError> {
        let (mut answer, mut timer) = (
            answer.into_future(),
            self.claim.backend.clock.timer(RENEW_AFTER),
        );
        let timely = poll_fn(|cx| match answer.as_mut().poll(cx) {
            Poll::Ready(result) => Poll::Ready(Some(result)),
            Poll::Pending => timer.as_mut().poll(cx).map(|()| None),
        });
        if let Some(result) = timely.await {
            return result;
        }
        let this = self.clone();
        tokio::spawn(async move {
            let late = answer.await.unwrap_or_default();
            if Charge::has_run(slice::from_ref(&this.claim.charge), &late.outcomes, 0) {
                this.keep_late_entry(late.outcomes[0]);
            }
        });
        Err(StoreError::new("no answer in time"))
    }

    /// An `entry` that the store made late becomes the place, unless the request has ended or has asked for
    /// another. Refunding it would free the place of a request that is still running.
    fn keep_late_entry(&self, entry: Outcome) {
        let mut state = lock(&self.state);
        let is_needed = !state.has_ended && !state.is_busy && state.in_store.is_none();
        if is_needed && entry.keeper == Keeper::Store {
            state.in_store = Some(entry);
        } else {
            drop(state);
            self.refund(&entry);
        }
    }

    /// Moves the stand-in's entry to the present, and asks the store to do the same.
    fn renew(&self) -> Answer {
        let SharedClaim {
            backend, charge, ..
        } = &self.claim;
        let renewal = |entry: &Option<Outcome>| {
            let (cost, renews) = (charge.step.cost(), true);
            charge.with(entry.map_or(Action::Spend(cost), |it| {
                Action::Refund(Refund {
                    renews,
                    ..Refund::of(cost, &it)
                })
            }))
        };
        let mut state = lock(&self.state);
        state.in_stand_in = backend.count_here(&renewal(&state.in_stand_in));
        let renewal = renewal(&state.in_store);
        drop(state);
        backend.send_once(&[renewal])
    }

    fn answered(&self, purpose: Purpose, result: &Result<Verdict, StoreError>) {
        let outcomes = result.as_ref().map_or(&[][..], |it| &it.outcomes);
        match (purpose, outcomes.first()) {
            (Purpose::Renewal, _) if result.as_ref().is_err_and(StoreError::is_not_applied) => {}
            (Purpose::Renewal, outcome) => lock(&self.state).in_store = outcome.copied(),
            (Purpose::Trial(priority), Some(outcome)) => {
                let trial =
                    self.claim
                        .limit
                        .count_in_shadow(outcomes, &self.claim.charge.key, priority);
                lock(&self.state).trial = Some(trial);
                if trial.is_some() {
                    self.record(outcome);
                }
            }
            (Purpose::Trial(_), None) => {}
        }
    }

    fn record(&self, outcome: &Outcome) {
        let SharedClaim {
            backend, charge, ..
        } = &self.claim;
        let mut state = lock(&self.state);
        if outcome.keeper == Keeper::Store {
            state.in_store = Some(*outcome);
            state.in_stand_in = backend.count_here(&charge.with(Action::Spend(charge.step.cost())));
        } else {
            state.in_stand_in = Some(*outcome);
        }
    }

    fn give_back(&self) {
        let mut state = lock(&self.state);
        let in_stand_in = (state.in_stand_in.take()).map(|it| Outcome {
            keeper: Keeper::StandIn,
            ..it
        });
        let entries = [state.in_store.take(), in_stand_in];
        drop(state);
        entries.iter().flatten().for_each(|it| self.refund(it));
    }

    fn refund(&self, entry: &Outcome) {
        let SharedClaim {
            backend,
            charge,
            runtime,
            ..
        } = &self.claim;
        let _entered = runtime.as_ref().map(runtime::Handle::enter);
        backend
            .correct(&[charge.refund(charge.step.cost(), entry)])
            .detach();
    }
}

impl SharedPlace {
    pub(super) fn claim(&self) -> &SharedClaim {
        &self.holding.claim
    }

    /// Puts in `report` what a shadow rule would have done, if the store has answered.
    pub(super) fn complete(&self, report: &mut Report) {
        let name = &self.claim().limit.options.name;
        if let Some(trial) = lock(&self.holding.state).trial
            && let Some(ruling) = report.0.iter_mut().find(|it| it.rule() == name)
        {
            ruling.outcome = Some(RuleOutcome::of_trial(trial));
        }
    }
}

/// The refund is sent from here, so that it reaches the store before the client's next request.
impl Drop for SharedPlace {
    fn drop(&mut self) {
        let SharedClaim { limit, charge, .. } = self.claim();
        (limit.local.shared_places).fetch_sub(charge.step.cost(), Ordering::Relaxed);
        let mut state = lock(&self.holding.state);
        state.has_ended = true;
        if !state.is_busy {
            drop(state);
            self.keeper.iter().for_each(AbortHandle::abort);
            self.holding.give_back();
        }
    }
}
