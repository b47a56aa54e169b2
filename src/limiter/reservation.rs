//! The owner of a request's charges, until the request runs.

use std::{
    iter::zip,
    mem,
    sync::Arc,
    task::{Context, Poll, ready},
};

use smallvec::SmallVec;
use tokio::task::JoinHandle;

use super::{
    Backend,
    waiters::{Expected, Seat},
};
use crate::{
    algorithm::Take,
    store::{Answer, Charge, Outcome, Pending, Step, StoreError, Verdict, failure::Ticket},
    time::Micros,
};

/// What a request has been charged, from when the store is asked until the charges are
/// [kept](Self::keep). Dropping the reservation refunds them, even if the store has not answered yet.
pub(crate) struct Reservation {
    backend: Arc<Backend>,
    call: Option<StoreCall>,
    held: Vec<Held>,
    /// Refunds under way, for charges that the request may make again.
    refunds: Vec<JoinHandle<Result<Verdict, StoreError>>>,
    /// Held while the request waits for a slot, or is about to book one.
    seat: Option<Seat>,
}

struct StoreCall {
    charges: Vec<Charge>,
    answer: Pending,
    expected: Option<Expected>,
}

/// A charge that has been made on one counter.
pub(crate) struct Held {
    charge: Charge,
    pub(crate) outcome: Outcome,
}

impl Held {
    /// Whether this charge is on the counter of `step`.
    pub(crate) fn is_on(&self, step: &Step) -> bool {
        self.charge.step.fingerprint == step.fingerprint
    }

    /// Whether the charge counts exactly as one made at `now` would. `now` is on the store's clock.
    pub(crate) fn holds_at(&self, now: Micros) -> bool {
        let step = &self.charge.step;
        (self.outcome.charged()).holds_at(&step.quota, step.cost(), now)
    }

    /// Whether this is a booked slot, under an algorithm that can refund only the last slot booked.
    fn is_in_order(&self) -> bool {
        self.outcome.delay() > 0 && !self.charge.step.quota.algorithm.keeps_entries()
    }
}

impl Reservation {
    pub(crate) fn new(backend: &Arc<Backend>) -> Self {
        Self {
            backend: backend.clone(),
            call: None,
            held: Vec::new(),
            refunds: Vec::new(),
            seat: None,
        }
    }

    /// Asks the store, once the refunds from [`give_back`](Self::give_back) have finished.
    /// Otherwise a charge that is made again could be held up by its own earlier copy.
    pub(crate) fn decide(&mut self, charges: &[Charge]) -> Answer {
        if self.refunds.is_empty() {
            return self.backend.decide(charges);
        }
        let (backend, charges, refunds) = (
            self.backend.clone(),
            charges.to_vec(),
            mem::take(&mut self.refunds),
        );
        Answer::later(async move {
            for refund in refunds {
                drop(refund.await);
            }
            backend.decide(&charges).resolve().await
        })
    }

    /// Keeps the store's pending `answer` to `charges`, for [`poll_answer`](Self::poll_answer) to wait on.
    pub(crate) fn expect(&mut self, charges: Vec<Charge>, answer: Pending) {
        let may_wait = |it: &Charge| it.step.take().is_some_and(|it| it.max_wait > Take::NO_WAIT);
        let expect = || self.backend.waiters.expect(self.seat.as_ref());
        let expected = charges.iter().any(may_wait).then(expect);
        self.call = Some(StoreCall {
            charges,
            answer,
            expected,
        });
    }

    /// Waits for the store's answer, and takes ownership of the charges that the store made.
    pub(crate) fn poll_answer(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Verdict, StoreError>> {
        let Some(call) = &mut self.call else {
            return Poll::Ready(Ok(Verdict::default()));
        };
        let answer = ready!(call.answer.as_mut().poll(cx));
        if let (Some(call), Ok(verdict)) = (self.call.take(), &answer) {
            self.hold(call.charges, &verdict.outcomes);
            drop(call.expected);
        }
        Poll::Ready(answer)
    }

    /// Takes ownership of those `charges` that the store made. Also takes a seat if any of them
    /// booked a future slot.
    pub(crate) fn hold(&mut self, charges: Vec<Charge>, outcomes: &[Outcome]) {
        if !outcomes.iter().all(Outcome::is_allowed) {
            return;
        }
        let slowest = zip(&charges, outcomes).max_by_key(|(_, outcome)| outcome.delay());
        match slowest.filter(|(_, outcome)| outcome.delay() > 0) {
            Some((charge, _)) if self.seat.is_none() => {
                self.seat = self.backend.waiters.add_seat(charge.step.rule_and_key());
            }
            Some(_) => {}
            None => self.leave_seat(),
        }
        let is_new =
            |at| Charge::was_made(&charges, outcomes, at) && self.find(&charges[at].step).is_none();
        let are_new: SmallVec<[bool; 8]> = (0..charges.len()).map(is_new).collect();
        self.held.reserve_exact(charges.len());
        for ((charge, &outcome), _) in zip(zip(charges, outcomes), are_new).filter(|it| it.1) {
            self.held.push(Held { charge, outcome });
        }
    }

    pub(crate) fn held(&self) -> &[Held] {
        &self.held
    }

    /// The charge on the counter of `step`.
    pub(crate) fn find(&self, step: &Step) -> Option<&Held> {
        self.held.iter().find(|held| held.is_on(step))
    }

    /// Whether the request may book a slot in the future, and be sure of a seat to wait in.
    pub(crate) fn may_book(&self) -> bool {
        self.seat.is_some() || !self.backend.waiters.are_crowded()
    }

    /// Tries to get a seat in the queue for `step`. Returns whether it got one.
    pub(crate) fn find_seat(&mut self, step: &Step) -> bool {
        self.seat = self.backend.waiters.find_seat(step.rule_and_key());
        self.seat.is_some()
    }

    /// Gives up the seat, because the request's slots have arrived or it has none to wait for.
    pub(crate) fn leave_seat(&mut self) {
        let had_slots = self.held.iter().any(|it| it.outcome.delay() > 0);
        for stranded in self
            .seat
            .take()
            .into_iter()
            .flat_map(|mut it| it.leave(Vec::new(), had_slots))
        {
            refund(&self.backend, &stranded);
        }
        (self.held.iter_mut())
            .for_each(|held| held.outcome = held.outcome.later(held.outcome.delay()));
    }

    /// Ends the reservation without a refund, because the request is going to run.
    pub(crate) fn keep(mut self) -> Vec<Held> {
        self.leave_seat();
        mem::take(&mut self.held)
    }

    /// Forgets the charge on the counter of `step` without refunding it, because it now has another owner.
    pub(crate) fn hand_over(&mut self, step: &Step) {
        self.held.retain(|held| !held.is_on(step));
    }

    /// Gives back the charge on the counter of each step for which `is_unwanted` is true.
    pub(crate) fn give_back(&mut self, is_unwanted: impl Fn(&Step) -> bool) {
        let held = self.held.extract_if(.., |it| is_unwanted(&it.charge.step));
        let refunds = refund(&self.backend, &held.collect::<Vec<_>>());
        self.refunds.extend(refunds);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.call.is_some() {
            // The store may be charging the request right now, so a task waits for the answer and
            // refunds it.
            let mut rest = mem::replace(self, Self::new(&self.backend));
            if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                let mut unanswered = Unanswered(rest, self.backend.ticket());
                runtime.spawn(std::future::poll_fn(move |cx| {
                    unanswered.0.poll_answer(cx).map(drop)
                }));
            } else {
                rest.call = None;
            }
        } else if let Some(mut seat) = self.seat.take() {
            let (slots, rest): (_, Vec<_>) = self.held.drain(..).partition(Held::is_in_order);
            refund(&self.backend, &rest);
            (seat.leave(slots, false).iter()).for_each(|slots| drop(refund(&self.backend, slots)));
        } else {
            refund(&self.backend, &self.held);
        }
    }
}

/// A reservation whose request left before the store answered. If the runtime stops before the answer
/// comes, dropping this abandons the call, so that the reservation does not spawn another task.
struct Unanswered(
    Reservation,
    #[expect(dead_code, reason = "a flush waits for it")] Ticket,
);

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.0.call = None;
    }
}

/// Refunds `held` in full. Returns the tasks that wait for a remote store's answers.
fn refund(backend: &Arc<Backend>, held: &[Held]) -> Vec<JoinHandle<Result<Verdict, StoreError>>> {
    let whole = |it: &Held| it.charge.refund(it.charge.step.cost(), &it.outcome);
    let refunds: Vec<_> = held.iter().map(whole).collect();
    (Charge::by_key(&refunds).filter_map(|it| backend.correct(it).detach())).collect()
}
