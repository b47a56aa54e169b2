//! A store as the rest of the crate uses it: with a deadline, a failure policy and seats for
//! waiting requests.

use std::{
    any::Any,
    iter::zip,
    slice,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{unanswered, waiters::Waiters};
use crate::{
    Clock, Error, MemoryStore, OnFailure, Quota,
    store::{
        Action, Answer, Charge, Keeper, Outcome, Padded, Pending, Reply, Source, Store, StoreError,
        Verdict, Width,
        failure::{
            Breaker, Courier, Fallback, Outbox, StandIn, Ticket, deadline, outlasts_outages,
        },
    },
    telemetry,
};

/// What a [`Limiter`](super::Limiter) and a layer both run on.
pub(crate) struct Backend {
    /// Holds the store, and sends corrections to it.
    courier: Courier,
    /// The same store, if it is the memory store. That store cannot fail, and does not need
    /// counters' names.
    memory: Option<MemoryStore>,
    pub(crate) settings: Settings,
    breaker: Breaker,
    /// Present only under the `local` policy, for a store that can fail.
    stand_in: Option<StandIn>,
    pub(crate) clock: Clock,
    pub(crate) waiters: Arc<Waiters>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub(crate) on_failure: OnFailure,
    pub(crate) max_waiters: Option<usize>,
}

/// The options for one call to the store.
#[derive(Clone, Copy)]
struct Terms {
    fallback: Fallback,
    /// How long the caller can wait, if that is less than the deadline.
    patience: Option<Duration>,
    width: Width,
}

impl Backend {
    pub(crate) fn new(store: impl Store) -> Arc<Self> {
        let memory = (&store as &dyn Any).downcast_ref().cloned();
        let outbox = store.__weir_outbox().unwrap_or_default();
        Self::assemble(Arc::new(store), outbox, memory, Settings::default())
    }

    /// The same store under other settings.
    pub(crate) fn with(&self, change: impl FnOnce(&mut Settings)) -> Arc<Self> {
        let (Courier { store, outbox, .. }, mut settings) = (self.courier.clone(), self.settings);
        change(&mut settings);
        Self::assemble(store, outbox, self.memory.clone(), settings)
    }

    fn assemble(
        store: Arc<dyn Store>,
        outbox: Arc<Outbox>,
        memory: Option<MemoryStore>,
        settings: Settings,
    ) -> Arc<Self> {
        let (policy, clock) = (settings.on_failure, store.clock());
        let needs_stand_in = policy.fallback == Fallback::Local && memory.is_none();
        Arc::new(Self {
            courier: Courier::new(store, outbox, policy.deadline),
            memory,
            settings,
            breaker: Breaker::default(),
            stand_in: needs_stand_in.then(|| StandIn::new(policy, clock.clone())),
            clock,
            waiters: Waiters::new(settings.max_waiters),
        })
    }

    /// Logs a warning if the store cannot serve `quota` as it promises.
    pub(crate) fn review(&self, quota: &Quota) {
        if let Err(error) = self.courier.store.supports(quota) {
            tracing::warn!("{error}");
        }
    }

    /// The store, if it is the memory store. That store decides [steps](crate::store::Step) at
    /// once, so the caller need not build [charges](Charge).
    #[inline]
    pub(crate) fn memory(&self) -> Option<&MemoryStore> {
        self.memory.as_ref()
    }

    /// Decides within the deadline. An error means that the store failed and the failure policy is
    /// to refuse.
    pub(crate) fn decide(self: &Arc<Self>, charges: &[Charge]) -> Answer {
        self.decide_within(charges, None)
    }

    /// [`decide`](Self::decide), for a caller that may have less `patience` than the deadline.
    ///
    /// A call that outlasts `patience` goes on in the background, so that the breaker judges the store
    /// by the full deadline. A short pause in the store then affects only the calls made during it.
    pub(crate) fn decide_within(
        self: &Arc<Self>,
        charges: &[Charge],
        patience: Option<Duration>,
    ) -> Answer {
        let terms = Terms {
            fallback: match self.settings.on_failure.fallback {
                Fallback::Closed if charges.iter().all(|it| it.step.is_soft()) => Fallback::Open,
                fallback => fallback,
            },
            patience: patience.filter(|&it| it < self.courier.deadline()),
            width: Width::Tier,
        };
        self.call(charges, terms)
    }

    /// Like [`decide`](Self::decide), but returns the store's failure instead of applying the
    /// failure policy.
    pub(crate) async fn administer(self: &Arc<Self>, charges: &[Charge]) -> Result<Verdict, Error> {
        let terms = Terms {
            fallback: Fallback::Closed,
            patience: None,
            width: Width::Tier,
        };
        self.call(charges, terms).resolve().await.map_err(failed)
    }

    /// Sends a refund or a late cost to whichever has the original charge: the store, the outbox or
    /// the stand-in. An error means that the correction may have been lost.
    pub(crate) fn correct(self: &Arc<Self>, charges: &[Charge]) -> Answer {
        let is_for_store = |it: &Charge| it.step.keeper() == Keeper::Store;
        if let Some(memory) = &self.memory {
            return Padded::apply(memory, charges, Width::Tier);
        } else if charges.iter().all(is_for_store) {
            return self.correct_in_store(charges);
        }
        let (sent, kept): (Vec<_>, Vec<_>) = charges.iter().cloned().partition(is_for_store);
        let owed = kept.iter().filter(|it| it.step.keeper() == Keeper::Outbox);
        self.courier.queue(&owed.cloned().collect::<Vec<_>>());
        self.decide_here(&kept);
        self.correct_in_store(&sent)
    }

    fn correct_in_store(self: &Arc<Self>, charges: &[Charge]) -> Answer {
        let Some(first) = charges.first() else {
            return Answer::ready(Ok(Verdict::default()));
        };
        if self
            .breaker
            .is_failing(|| self.courier.store.__weir_route(charges))
        {
            match first.step.action {
                // Do not queue a pause: it is of no use later, and losing it does no harm.
                Action::Pause(_) => drop(self.courier.send(charges).detach()),
                _ => self.courier.queue(charges),
            }
            return Answer::ready(Ok(self.queued(charges)));
        }
        let (this, charges) = (self.clone(), charges.to_vec());
        self.courier.send(&charges).then(move |result| {
            this.take_note(&charges, result.as_ref());
            Answer::ready(match result {
                Err(error) if error.is_not_applied() => Ok(this.queued(&charges)),
                result => result,
            })
        })
    }

    /// Sends `charges` once, without queueing them on failure. This is for a caller that does its
    /// own retries.
    pub(crate) fn send_once(&self, charges: &[Charge]) -> Answer {
        self.courier.call(charges, Width::Tier)
    }

    /// Carries out `charge` in the stand-in alone, if there is one.
    pub(crate) fn count_here(&self, charge: &Charge) -> Option<Outcome> {
        let verdict = self.stand_in.as_ref()?.decide(slice::from_ref(charge));
        verdict.outcomes.first().copied()
    }

    /// Waits until the corrections that have been made so far are in the store.
    pub(crate) async fn flush(&self) -> Result<(), Error> {
        self.courier.flush().await.map_err(failed)
    }

    /// Whether the store is failing, and how many counters have a correction queued.
    #[cfg(feature = "sidecar")]
    pub(crate) fn trouble(&self) -> (bool, usize) {
        (self.breaker.is_any_failing(), self.courier.outbox.size())
    }

    /// A ticket for a task that may yet send a correction. A flush waits until the ticket is dropped.
    pub(crate) fn ticket(&self) -> Ticket {
        self.courier.outbox.ticket()
    }

    /// Calls the store, unless the breaker is open.
    fn call(self: &Arc<Self>, charges: &[Charge], terms: Terms) -> Answer {
        let store = &*self.courier.store;
        if terms.width == Width::Tier {
            let permit = match self.is_used_up_here(charges, terms) {
                true => Err(StoreError::new("it has not yet been told what was served")),
                false => self.breaker.permit(|| store.__weir_route(charges)),
            };
            if let Err(error) = permit {
                return self.fall_back(charges, error.applied(false), None, terms);
            }
        }
        let answer = match terms.width {
            Width::Tier => store.apply(charges),
            Width::All => Padded::apply(store, charges, Width::All),
        };
        let mut answer = match answer.0 {
            Reply::Ready(result) => return self.conclude(charges, result, terms),
            Reply::Pending(answer) => answer,
        };
        let (this, charges) = (self.clone(), charges.to_vec());
        let started = telemetry::ENABLED.then(Instant::now);
        Answer::later(async move {
            let wait = terms.patience.unwrap_or_else(|| this.courier.deadline());
            let timely = deadline::answer_within(wait, &mut answer).await;
            if let Some(started) = started {
                telemetry::store_latency(started.elapsed());
            }
            let answer = match timely {
                Ok(result) => this.conclude(&charges, result, terms),
                Err(error) => this.give_up(&charges, error, answer, terms),
            };
            answer.resolve().await
        })
    }

    /// Whether a key used up a quota during an outage, and the store has not been told yet. The
    /// store would wrongly admit such a key.
    fn is_used_up_here(&self, charges: &[Charge], terms: Terms) -> bool {
        let stand_in = self
            .stand_in
            .as_ref()
            .filter(|_| terms.fallback == Fallback::Local);
        stand_in.is_some_and(|stand_in| {
            let mut lasting = charges.iter().filter(|it| outlasts_outages(&it.step.quota));
            lasting.any(|it| self.courier.outbox.holds(&it.step) && stand_in.lacks_room(it))
        })
    }

    fn conclude(
        self: &Arc<Self>,
        charges: &[Charge],
        result: Result<Verdict, StoreError>,
        terms: Terms,
    ) -> Answer {
        let result = result.and_then(|verdict| verdict.checked(charges, terms.width));
        self.take_note(charges, result.as_ref());
        match result {
            Ok(verdict) if verdict.is_misplaced => self.call(
                charges,
                Terms {
                    width: Width::All,
                    ..terms
                },
            ),
            Ok(verdict) => Answer::ready(Ok(verdict)),
            Err(error) => {
                telemetry::store_error();
                self.fall_back(charges, error, None, terms)
            }
        }
    }

    /// Applies the failure policy, because the caller can wait no longer for `answer`.
    #[cold]
    fn give_up(
        self: &Arc<Self>,
        charges: &[Charge],
        error: StoreError,
        mut answer: Pending,
        terms: Terms,
    ) -> Answer {
        telemetry::store_error();
        let hears_late = self.courier.hears_late_answers();
        let Some(patience) = terms.patience else {
            self.take_note(charges, Err(&error));
            return self.fall_back(charges, error, hears_late.then_some(answer), terms);
        };
        telemetry::store_late();
        let (this, asked) = (self.clone(), charges.to_vec());
        let late = async move {
            let rest = this.courier.deadline().saturating_sub(patience);
            let timely = deadline::answer_within(rest, &mut answer).await;
            let result = timely.clone().and_then(|result| result);
            this.take_note(&asked, result.as_ref());
            if timely.is_err() && hears_late {
                answer.await
            } else {
                result
            }
        };
        self.fall_back(charges, error, Some(Box::pin(late)), terms)
    }

    /// Tells the breaker and the stand-in how a call has ended.
    fn take_note(&self, charges: &[Charge], result: Result<&Verdict, &StoreError>) {
        let route = || self.courier.store.__weir_route(charges);
        let verdict = match result {
            Ok(verdict) => verdict,
            Err(error) => {
                return self
                    .breaker
                    .failed(route(), error, self.settings.on_failure.fallback);
            }
        };
        let is_fresh = verdict.source == Source::Store;
        if self.breaker.succeeded(route, is_fresh) {
            self.courier.hurry();
        }
        if !is_fresh || verdict.is_misplaced {
            return;
        }
        let (outbox, is_allowed) = (&self.courier.outbox, verdict.is_allowed());
        for (at, (charge, outcome)) in zip(charges, &verdict.outcomes).enumerate() {
            let is_reset = matches!(charge.step.action, Action::Reset);
            if is_reset {
                outbox.forget(&charge.step);
            }
            // After a refusal, the store may have skipped the other keys, whose outcomes then show
            // nothing spent. Do not learn from those.
            let was_asked = is_allowed || outcome.spent > 0 || outcome.blocked;
            if let Some(stand_in) = self.stand_in.as_ref().filter(|_| was_asked) {
                stand_in.learn_ban(charge, outcome);
            }
            match &self.stand_in {
                Some(stand_in) if is_reset => stand_in.repeat(charge),
                Some(stand_in) if outlasts_outages(&charge.step.quota) => {
                    // While a correction is queued, the store's count is too low. So repeat the
                    // charge in the stand-in instead of copying that count.
                    if outcome.is_allowed() && outbox.holds(&charge.step) {
                        if Charge::has_run(charges, &verdict.outcomes, at) {
                            stand_in.repeat(charge);
                        }
                    } else if was_asked {
                        stand_in.learn(&charge.step, outcome);
                    }
                }
                _ => {}
            }
        }
    }

    /// Answers by the failure policy. `late` is the store's answer, if that may still come.
    #[cold]
    fn fall_back(
        &self,
        charges: &[Charge],
        error: StoreError,
        late: Option<Pending>,
        terms: Terms,
    ) -> Answer {
        let mut verdict = (terms.fallback != Fallback::Closed).then(|| self.decide_here(charges));
        let outcomes = verdict.as_mut().map_or(&mut [][..], |it| &mut it.outcomes);
        unanswered::account(
            &self.courier,
            charges,
            outcomes,
            terms.fallback,
            &error,
            late,
        );
        Answer::ready(verdict.ok_or(error))
    }

    /// The verdict to report for corrections that were queued in the outbox instead of sent.
    fn queued(&self, charges: &[Charge]) -> Verdict {
        // A shared cap's place has its own entry in the stand-in, so a correction to a cap only
        // inspects here.
        let here = |it: &Charge| {
            it.with(if it.step.quota.is_cap() {
                Action::Inspect
            } else {
                it.step.action
            })
        };
        let mut verdict = self.decide_here(&charges.iter().map(here).collect::<Vec<_>>());
        (verdict.outcomes.iter_mut()).for_each(|it| it.keeper = Keeper::Outbox);
        verdict
    }

    /// Decides by the stand-in or, if there is none, admits everything.
    fn decide_here(&self, charges: &[Charge]) -> Verdict {
        let whole = |charge: &Charge| Outcome::whole(&charge.step.quota, self.clock.micros());
        match &self.stand_in {
            Some(stand_in) => stand_in.decide(charges),
            None => Verdict {
                source: Source::Open,
                ..Verdict::new(charges.iter().map(whole))
            },
        }
    }
}

fn failed(error: StoreError) -> Error {
    error.into_error("the store failed: ")
}
