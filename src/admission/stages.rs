//! A request's way past its caps and quotas, as one state machine.
//!
//! ```text
//!      ┌──────────────────────── Place ◀─ Look ◀─┐ a cap is full
//!      ▼                                         │
//!    start ─▶ enter the caps ────────────────────┤
//!      ▲                                         ▼
//!      │                        ┌─ Turn ─▶ ask the store ─▶ Store, if it is remote
//!      │                        │                │            │
//!      │   a fair quota is busy └──────── read the answer ◀───┘
//!      │                                  │ │    │
//!      ├── Vacancy ◀─ a shared cap is full┘ │    │
//!      └────────────── Slot ◀───── for later┘    └─▶ Admitted, or refused
//! ```
//!
//! Each method of [`Admission`] does what needs no waiting, and returns the next [`Stage`]. A request that
//! goes at once is done with on the stack. Any other becomes a [`Waiter`].

use std::{
    borrow::Cow,
    iter::zip,
    mem,
    sync::Arc,
    task::{Context, Poll, ready},
};

use super::{
    Admitted,
    claims::{Claim, Claims},
    places::{self, InLine, Place},
    refused, shares,
    vacancy::{self, Vacancy},
};
use crate::{
    Refusal,
    algorithm::Take,
    clock::Timer,
    http::style::Detail,
    in_flight::Permit,
    limiter::{Backend, Reservation},
    store::{Action, Outcome, Pending, Reply, Step, StoreError, Verdict},
    time::Micros,
};

/// What a request is waiting for.
pub(super) enum Stage {
    /// A look at its quotas, so that it does not wait for a place only to be refused by one of them. It
    /// has joined the line already, and the second field is that wait.
    Look(Pending, Box<Stage>),
    /// A place under a local cap.
    Place(Box<InLine>),
    /// Its time to ask the store again for a place under a shared cap.
    Vacancy(Box<Vacancy>),
    /// The answer of a remote store.
    Store(Turn),
    /// Its turn to book a slot on a quota that is shared fairly.
    Turn(Box<InLine>),
    /// The slots that it has booked. It keeps its turn only until the fair quota's own slot.
    Slot(Timer, Option<Box<(Permit, Timer)>>),
    /// Nothing but the inner service.
    Admitted,
}

type Turn = Option<Box<Permit>>;
type Next = Result<Stage, Refusal>;

/// One request, and what it holds. Dropping it before [`finish`](Self::finish) gives all of that back.
pub(super) struct Admission<'a, const INLINE: usize> {
    pub(super) claims: Claims<'a, INLINE>,
    backend: Cow<'a, Arc<Backend>>,
    /// `None` for as long as the request may still go at once.
    reservation: Option<Box<Reservation>>,
    /// Those under shared caps are added last, when the request has been let through.
    permits: Vec<Place>,
    /// Its position in the line for a shared cap, while it asks the store.
    vacancy: Option<Box<Vacancy>>,
    /// For slots and in lines.
    waited: Micros,
}

impl<'a, const INLINE: usize> Admission<'a, INLINE> {
    #[inline(always)]
    pub(super) fn new(backend: &'a Arc<Backend>) -> Self {
        Self {
            claims: Claims::new(),
            backend: Cow::Borrowed(backend),
            reservation: None,
            permits: Vec::new(),
            vacancy: None,
            waited: 0,
        }
    }

    /// Caps come before quotas, because a place can always be given back.
    #[inline]
    pub(super) fn start(&mut self) -> Next {
        let may_wait = self.claims.may_wait;
        if self.claims.are_plain && !(may_wait && self.backend.waiters.are_crowded()) {
            return self.ask_store(None);
        }
        match self.enter_caps()? {
            Some(line) => Ok(self.look_at_quotas(Stage::Place(line))),
            None if may_wait => match self.busy_line() {
                Some(claim) => (self.wait_for_vacancy(claim)).map(|it| self.look_at_quotas(it)),
                None => self.take_quotas(None),
            },
            None => self.ask_with_shares(None),
        }
    }

    /// Carries on after a wait for a place or a slot, with whatever is not yet charged.
    fn resume(&mut self) -> Next {
        if let Some(line) = self.enter_caps()? {
            self.vacancy = None;
            return Ok(Stage::Place(line));
        }
        // A provider may have asked for a pause meanwhile.
        let may_be_paused = self.claims.enforced().any(|it| it.limit.max_pause > 0);
        if may_be_paused || self.reservation().held().len() < self.claims.outcomes.len() {
            return self.take_quotas(None);
        }
        Ok(Stage::Admitted)
    }

    fn enter_caps(&mut self) -> Result<Option<Box<InLine>>, Refusal> {
        let (claims, permits) = (&self.claims.list, &mut self.permits);
        places::enter_caps(claims, permits, &self.backend, self.waited)
    }

    /// The claim on a shared cap that others wait for on this server, and that a new request must not pass.
    fn busy_line(&self) -> Option<usize> {
        self.claims.list.iter().position(|claim| {
            vacancy::turn(claim, &self.backend, 0).is_some_and(|turn| turn.has_rivals())
                && claim.cost <= self.claims.steps[claim.steps.start].quota.capacity()
        })
    }

    #[cold]
    fn wait_for_vacancy(&mut self, claim: usize) -> Next {
        // A request that waits is not in flight.
        self.permits.clear();
        self.reservation().leave_seat();
        let (claims, kept) = (
            &self.claims.list,
            self.vacancy.take().filter(|it| it.claim() == claim),
        );
        let vacancy = kept.or_else(|| Vacancy::join(claims, claim, &self.backend, self.waited));
        let mut vacancy = vacancy.ok_or_else(|| places::refuse(&claims[claim]))?;
        vacancy.pause(&self.claims.outcomes[claims[claim].steps.start]);
        Ok(Stage::Vacancy(vacancy))
    }

    #[cold]
    fn look_at_quotas(&mut self, wait: Stage) -> Stage {
        let mut looks = self.claims.charges();
        if looks.iter().all(|look| look.step.quota.is_cap()) {
            return wait;
        }
        (looks.iter_mut()).for_each(|look| look.step.action = Action::Take(Take::default()));
        Stage::Look(self.backend.decide(&looks).into_future(), Box::new(wait))
    }

    /// Asks for each quota that is not yet charged, and looks at the others.
    fn take_quotas(&mut self, turn: Turn) -> Next {
        let (reservation, waited) = (self.reservation.as_ref(), self.waited);
        let may_book = reservation.map_or(!self.backend.waiters.are_crowded(), |it| it.may_book());
        self.claims.set_takes(|claim, step, take| {
            if reservation.is_some_and(|it| it.find(step).is_some()) {
                take.cost = 0;
            } else if take.max_wait > 0 {
                take.max_wait = claim.patience(waited).max(Take::NO_WAIT);
                if !may_book || (turn.is_none() && shares::is_fair(claim, step)) {
                    take.forbid_waiting();
                }
            }
        });
        self.ask_with_shares(turn)
    }

    #[inline(never)]
    fn ask_with_shares(&mut self, turn: Turn) -> Next {
        shares::reserve(&mut self.claims, &self.backend);
        self.ask_store(turn)
    }

    #[inline(always)]
    fn ask_store(&mut self, turn: Turn) -> Next {
        let (steps, outcomes) = (&self.claims.steps, &mut self.claims.outcomes);
        match self.backend.memory() {
            Some(store) => store.decide(&steps[..outcomes.len()], outcomes),
            None if outcomes.is_empty() => {}
            None => return self.ask_by_name(turn),
        }
        self.read_outcomes(turn)
    }

    #[inline(never)]
    fn ask_by_name(&mut self, turn: Turn) -> Next {
        let charges = self.claims.charges();
        let answer = match &mut self.reservation {
            Some(reservation) => reservation.decide(&charges),
            None => self.backend.decide(&charges),
        };
        match answer.0 {
            Reply::Ready(answer) => self.read_answer(answer, turn),
            Reply::Pending(answer) => {
                self.reservation().expect(charges, answer);
                Ok(Stage::Store(turn))
            }
        }
    }

    fn read_answer(&mut self, answer: Result<Verdict, StoreError>, turn: Turn) -> Next {
        let Ok(verdict) = answer else {
            shares::record(&mut self.claims, false, &self.backend);
            return match self.reservation().held().len() < self.claims.outcomes.len() {
                true => Err(refused::by_store(&self.claims)),
                false => self.go(),
            };
        };
        // The backend has checked that there is an outcome for each charge.
        self.claims.outcomes.copy_from_slice(&verdict.outcomes);
        self.claims.source = verdict.source;
        self.read_outcomes(turn)
    }

    #[inline(always)]
    fn read_outcomes(&mut self, turn: Turn) -> Next {
        shares::record(&mut self.claims, true, &self.backend);
        if self.reservation.is_none() && self.claims.outcomes.iter().all(Outcome::goes_now) {
            return Ok(Stage::Admitted);
        }
        self.hold_or_refuse(turn)
    }

    #[inline(never)]
    fn hold_or_refuse(&mut self, turn: Turn) -> Next {
        if !self.claims.outcomes.iter().all(Outcome::is_allowed) {
            return self.find_a_way_to_wait(turn);
        }
        if let Some(vacancy) = self.vacancy.take() {
            let at = self.claims.list[vacancy.claim()].steps.start;
            let (step, outcome) = (&self.claims.steps[at], &self.claims.outcomes[at]);
            vacancy.leave(step.usable(outcome) / step.cost().max(1));
        }
        self.hold();
        if self.is_paused() {
            self.give_back(|_| true);
            return self.take_quotas(turn);
        }
        match Outcome::longest_delay(&self.claims.outcomes) {
            0 => self.go(),
            delay => Ok(self.wait_for_slots(delay, turn)),
        }
    }

    /// Whether a provider has paused a key since the request was charged for it.
    fn is_paused(&self) -> bool {
        let claims = &self.claims;
        claims.enforced_steps().any(|(at, claim)| {
            claim.limit.max_pause > 0
                && claims.steps[at].only_looks()
                && claims.outcomes[at].blocked
        })
    }

    /// Every quota is charged. A request that had to wait has given up its places, and needs them again.
    fn go(&mut self) -> Next {
        let Some(line) = self.enter_caps()? else {
            return Ok(Stage::Admitted);
        };
        self.give_back(|step| step.quota.is_cap());
        Ok(Stage::Place(line))
    }

    /// The store has refused. If that is only because the request was forbidden to wait, this gets it the
    /// turn or the seat that it lacks. A shared cap that is full is waited for first, as a local one is.
    #[cold]
    fn find_a_way_to_wait(&mut self, turn: Turn) -> Next {
        let claims = &self.claims;
        let refused = || (claims.enforced_steps()).filter(|it| !claims.outcomes[it.0].is_allowed());
        let could_wait = refused().all(|(at, claim)| {
            let was_forbidden = (claims.steps[at].take()).is_some_and(|take| {
                (take.max_wait == Take::NO_WAIT || claim.limit.options.is_cap())
                    && claim.patience(self.waited) > Take::NO_WAIT
            });
            was_forbidden && claims.outcomes[at].can_retry() && !claims.outcomes[at].is_banned()
        });
        let is_full = |claim: &Claim<'_>| {
            claim.is_enforced()
                && claim.limit.options.is_cap()
                && !claims.outcomes[claim.steps.start].is_allowed()
        };
        if let Some(claim) = claims.list.iter().position(is_full).filter(|_| could_wait) {
            return self.wait_for_vacancy(claim);
        }
        self.vacancy = None;
        let slowest = refused().filter(|_| could_wait).map(|(at, claim)| {
            let needs_turn = turn.is_none() && shares::is_fair(claim, &claims.steps[at]);
            (needs_turn, claims.outcomes[at].retry_at, at)
        });
        match slowest.max() {
            Some((true, _, at)) => {
                self.reservation().leave_seat();
                if let Some(line) =
                    shares::line_up(&mut self.claims, at, &self.backend, self.waited)
                {
                    // A request that waits is not in flight.
                    self.permits.clear();
                    return Ok(Stage::Turn(line));
                }
            }
            Some((false, _, at)) => {
                let step = self.claims.steps[at];
                if self.reservation().find_seat(&step) {
                    return self.take_quotas(turn);
                }
                // The store's answer does not count the slots that are being booked right now.
                let ahead = self.backend.waiters.booking(step.rule_and_key()) as f64;
                self.claims.outcomes[at].retry_at +=
                    step.quota.time_for(ahead * step.cost() as f64);
            }
            None => {}
        }
        Err(self.refusal())
    }

    fn refusal(&mut self) -> Refusal {
        if self.waited > 0 {
            self.claims.set_takes_for_headers();
        }
        refused::by_quotas(&self.claims)
    }

    fn wait_for_slots(&mut self, delay: Micros, turn: Turn) -> Stage {
        // A request that waits is not in flight.
        self.permits.clear();
        self.give_back(|step| step.quota.is_cap());
        let (claims, clock) = (&self.claims, &self.backend.clock);
        let fair = (claims.enforced_steps())
            .filter(|&(at, claim)| shares::is_fair(claim, &claims.steps[at]))
            .map(|(at, _)| claims.outcomes[at].delay());
        let turn = (turn.zip(fair.max())).map(|(turn, own)| Box::new((*turn, clock.timer(own))));
        Stage::Slot(clock.timer(delay), turn)
    }

    fn slots_have_come(&mut self) -> Next {
        let outcomes = self.claims.outcomes.clone();
        for claim in self.claims.list.iter_mut().filter(|it| it.is_enforced()) {
            claim.waited += Outcome::longest_delay(&outcomes[claim.steps.clone()]);
        }
        self.reservation().leave_seat();
        self.count_wait(Outcome::longest_delay(&outcomes));
        self.give_back_lapsed_beside(|at| outcomes[at].delay() > 0);
        self.resume()
    }

    /// A line lets requests out in bursts, so each charge that has lapsed meanwhile is made again.
    fn place_has_come(&mut self, line: InLine, waited: Micros) -> Next {
        self.claims.list[line.claim].waited += waited;
        if line.permit.is_waiting() {
            return Err(places::refuse(&self.claims.list[line.claim]));
        }
        self.permits.push(Place::Local(line.into_permit()));
        self.count_wait(waited);
        self.give_back_lapsed(|_, _| true);
        self.resume()
    }

    fn vacancy_may_have_come(
        &mut self,
        vacancy: Box<Vacancy>,
        (waited, is_in_time): (Micros, bool),
    ) -> Next {
        self.claims.list[vacancy.claim()].waited += waited;
        if !is_in_time {
            return Err(places::refuse(&self.claims.list[vacancy.claim()]));
        }
        self.vacancy = Some(vacancy);
        self.count_wait(waited);
        self.give_back_lapsed(|_, _| true);
        self.resume()
    }

    fn turn_has_come(&mut self, line: InLine, waited: Micros) -> Next {
        self.claims.list[line.claim].waited += waited;
        if line.permit.is_waiting() {
            return Err(self.refusal());
        }
        let outcomes = self.claims.outcomes.clone();
        self.count_wait(waited);
        self.give_back_lapsed_beside(|at| !outcomes[at].is_allowed());
        self.take_quotas(Some(Box::new(line.into_permit())))
    }

    fn look_has_come(&mut self, verdict: &Verdict, wait: Stage) -> Next {
        if zip(&verdict.outcomes, &self.claims.steps)
            .all(|(it, step)| step.is_soft() || step.quota.is_cap() || it.remaining >= step.cost())
        {
            return Ok(wait);
        }
        drop(wait);
        self.permits.clear();
        self.take_quotas(None)
    }

    fn count_wait(&mut self, waited: Micros) {
        self.waited += waited;
        (self.claims.outcomes.iter_mut()).for_each(|outcome| *outcome = outcome.later(waited));
    }

    fn reservation(&mut self) -> &mut Reservation {
        (self.reservation).get_or_insert_with(|| Box::new(Reservation::new(&self.backend)))
    }

    /// Makes the reservation the owner of what the store has just charged.
    fn hold(&mut self) {
        let outcomes = &self.claims.outcomes;
        let reservation =
            (self.reservation).get_or_insert_with(|| Box::new(Reservation::new(&self.backend)));
        if reservation.held().len() < outcomes.len() {
            reservation.hold(self.claims.charges(), outcomes);
        }
    }

    /// After a wait for some of a key's quotas, those that come later in turn must be passed anew, and so
    /// must a window that has ended. Any other has had its turn.
    fn give_back_lapsed_beside(&mut self, was_waited_for: impl Fn(usize) -> bool) {
        self.give_back_lapsed(|steps, at| {
            let is_window = steps[at].quota.algorithm.has_windows();
            (0..steps.len()).filter(|&it| was_waited_for(it)).any(|it| {
                Step::precedes(steps, it, at) || (is_window && Step::precedes(steps, at, it))
            })
        });
    }

    /// Gives back the charges of `suspect` steps that are no longer as good as new ones.
    fn give_back_lapsed(&mut self, suspect: impl Fn(&[Step], usize) -> bool) {
        let outcomes = &self.claims.outcomes;
        let steps = &self.claims.steps[..outcomes.len()];
        let has_lapsed = |&at: &usize| {
            let held = self.reservation.as_ref().and_then(|it| it.find(&steps[at]));
            held.is_some_and(|it| suspect(steps, at) && !it.holds_at(outcomes[at].now))
        };
        let lapsed = (0..steps.len()).filter(has_lapsed);
        let lapsed: Vec<_> = lapsed.map(|at| steps[at].fingerprint).collect();
        self.give_back(|step| lapsed.contains(&step.fingerprint));
    }

    fn give_back(&mut self, is_unwanted: impl Fn(&Step) -> bool) {
        if let Some(reservation) = &mut self.reservation {
            shares::give_back(&self.claims, |it| {
                is_unwanted(it) && reservation.find(it).is_some()
            });
            reservation.give_back(is_unwanted);
        }
    }

    /// Hands each place that the store has just given from the reservation to a keeper that renews it, as the
    /// inner service may not be ready for a long time.
    #[inline(never)]
    fn keep_shared_places(&mut self) {
        if matches!(self.permits.last(), Some(Place::Shared(_))) {
            return;
        }
        for claim in self
            .claims
            .enforced()
            .filter(|it| it.limit.options.is_cap())
        {
            let place = places::on_shared_cap(&self.claims, claim, &self.backend);
            (self.reservation.iter_mut()).for_each(|it| it.hand_over(&place.charge.step));
            let outcome = &self.claims.outcomes[claim.steps.start];
            self.permits.push(Place::Shared(place.keep(outcome)));
        }
    }

    /// Ends an admission that is [`Stage::Admitted`], as the request goes to the inner service.
    #[inline]
    pub(super) fn finish(&mut self) -> Admitted {
        if (self.waited > 0 || !self.claims.are_plain) && self.claims.detail != Detail::Nothing {
            self.claims.set_takes_for_headers();
        }
        if !self.claims.are_plain {
            self.keep_shared_places();
        }
        let kept = (self.reservation.take()).map_or(Vec::new(), |it| it.keep());
        let (claims, permits) = (&mut self.claims, &mut self.permits);
        Admitted::new(claims, permits, &kept, &self.backend, self.waited)
    }

    /// Moves everything to the heap, to wait in `stage`.
    #[cold]
    pub(super) fn wait(&mut self, stage: Stage) -> Box<Waiter> {
        if matches!(stage, Stage::Admitted) {
            self.hold();
            self.keep_shared_places();
        }
        self.reservation();
        let admission = Admission {
            claims: self.claims.take_owned(),
            backend: Cow::Owned(Arc::clone(&self.backend)),
            reservation: self.reservation.take(),
            permits: mem::take(&mut self.permits),
            vacancy: None,
            waited: self.waited,
        };
        Box::new(Waiter { admission, stage })
    }
}

/// A request that cannot go at once.
pub(crate) struct Waiter {
    admission: Admission<'static, 0>,
    stage: Stage,
}

impl Waiter {
    /// Ready when the rules have let the request through, or refused it.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        loop {
            match ready!(self.poll_stage(cx)) {
                Ok(Stage::Admitted) => {
                    self.stage = Stage::Admitted;
                    self.admission.keep_shared_places();
                    // The wait for the inner service is part of its latency.
                    (self.admission.permits.iter_mut()).for_each(Place::start_timer);
                    return Poll::Ready(Ok(()));
                }
                Ok(stage) => self.stage = stage,
                Err(refusal) => {
                    let claims = &mut self.admission.claims;
                    return Poll::Ready(Err(refused::with_report(refusal, claims)));
                }
            }
        }
    }

    fn poll_stage(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        let admission = &mut self.admission;
        let mut stage = mem::replace(&mut self.stage, Stage::Admitted);
        self.stage = match stage {
            Stage::Look(mut answer, wait) => match answer.as_mut().poll(cx) {
                Poll::Ready(answer) => {
                    return admission
                        .look_has_come(&answer.unwrap_or_default(), *wait)
                        .into();
                }
                Poll::Pending => Stage::Look(answer, wait),
            },
            Stage::Place(mut line) => match line.poll(cx) {
                Poll::Ready(waited) => return admission.place_has_come(*line, waited).into(),
                Poll::Pending => Stage::Place(line),
            },
            Stage::Vacancy(mut vacancy) => match vacancy.poll(cx) {
                Poll::Ready(end) => return admission.vacancy_may_have_come(vacancy, end).into(),
                Poll::Pending => Stage::Vacancy(vacancy),
            },
            Stage::Store(turn) => match admission.reservation().poll_answer(cx) {
                Poll::Ready(answer) => return admission.read_answer(answer, turn).into(),
                Poll::Pending => Stage::Store(turn),
            },
            Stage::Turn(mut line) => match line.poll(cx) {
                Poll::Ready(waited) => return admission.turn_has_come(*line, waited).into(),
                Poll::Pending => Stage::Turn(line),
            },
            Stage::Slot(ref mut timer, ref mut turn) => {
                turn.take_if(|turn| turn.1.as_mut().poll(cx).is_ready());
                if timer.as_mut().poll(cx).is_ready() {
                    drop(stage);
                    return admission.slots_have_come().into();
                }
                stage
            }
            Stage::Admitted => return Ok(stage).into(),
        };
        Poll::Pending
    }

    /// Keeps the charges of a request that has been let through, as it goes to the inner service.
    pub(crate) fn finish(&mut self) -> Admitted {
        self.admission.finish()
    }
}

/// The reservation gives the charges back to the store. This gives them back to the tenants.
impl Drop for Waiter {
    fn drop(&mut self) {
        let (claims, reservation) = (&mut self.admission.claims, &self.admission.reservation);
        if matches!(self.stage, Stage::Store(_)) {
            shares::record(claims, false, &self.admission.backend);
        }
        shares::give_back(claims, |step| {
            (reservation.as_ref()).is_some_and(|it| it.find(step).is_some())
        });
    }
}
