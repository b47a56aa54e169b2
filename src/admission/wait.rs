//! Waiting for a remote store, a slot, a turn or a place.

use std::pin::Pin;

use super::{
    Admission, Deciding,
    decide::{Next, Wait},
    queued::Queued,
};
use crate::{
    algorithm::Take,
    http::style::Detail,
    in_flight::Permit,
    store::{Action, Outcome},
    time::Micros,
};

/// Gives back the request's charges if it is refused or dropped before it is admitted.
struct Waiter {
    admission: Admission<'static>,
    next: Option<Wait>,
    /// Whether the store has charged it, for a time that has come.
    is_charged: bool,
    /// Held from before a slot is booked until it comes.
    turn: Option<Box<Permit>>,
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let admission = &mut self.admission;
        match &mut self.next {
            _ if self.is_charged => admission.cancel(),
            Some(Wait::Slot(booking)) => {
                admission.with_booked(|booked| booking.abandon(booked));
                admission.cancel_shares();
            }
            Some(Wait::Store(_)) if admission.is_fair => admission.settle_shares(false, 0),
            _ => {}
        }
    }
}

type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Carries on from `wait` in a future, which takes over everything that this holds.
    pub(super) fn wait(&mut self, wait: Wait, detail: Detail) -> Deciding {
        let mut waiter = Waiter {
            admission: self.take_owned(),
            next: Some(wait),
            is_charged: false,
            turn: None,
        };
        Box::pin(async move {
            loop {
                let Waiter {
                    admission, next, ..
                } = &mut waiter;
                let step = match next {
                    Some(Wait::Store(answer)) => {
                        let answer = answer.await;
                        *next = None;
                        admission.read_answer(answer)
                    }
                    Some(Wait::Slot(booking)) => {
                        booking.wait(&admission.backend).await;
                        waiter.slot_has_come();
                        if waiter.admission.obeys_pauses() {
                            waiter.rebook_if_paused().await
                        } else {
                            Ok(None)
                        }
                    }
                    Some(Wait::Place(_) | Wait::Turn(_)) => waiter.wait_in_line().await,
                    None => break,
                };
                let step = step.and_then(|wait| match wait {
                    Some(wait) => Ok(Some(wait)),
                    // The store has admitted it. It holds no permits if it had to wait for that.
                    None => {
                        (waiter.is_charged, waiter.turn) = (true, None);
                        waiter.admission.enter_caps()
                    }
                });
                waiter.next = step.map_err(|refusal| waiter.admission.explain(refusal))?;
            }
            waiter.is_charged = false;
            Ok(waiter.admission.admit(detail))
        })
    }

    fn obeys_pauses(&self) -> bool {
        (self.claims.iter()).any(|claim| claim.limit.max_pause > 0)
    }

    /// Whether `test` is true of where the request stands with any quota, given its cost there.
    async fn looks(&self, test: impl Fn(&Outcome, u32) -> bool) -> bool {
        let mut looks = self.charges();
        for look in &mut looks {
            look.step.action = Action::Take(Take::default());
        }
        if looks.is_empty() {
            return false;
        }
        let verdict = self.backend.decide(&looks).resolve().await;
        let outcomes = verdict.iter().flat_map(|verdict| &verdict.outcomes);
        (outcomes.zip(&self.steps)).any(|(outcome, step)| test(outcome, step.cost()))
    }

    /// Gives back the charges of an admitted request that will not run.
    fn cancel(&self) {
        self.with_booked(|booked| booked.cancel());
        self.cancel_shares();
    }

    /// Takes time that has been waited off the time that may be.
    fn count_wait(&mut self, waited: Micros) {
        self.waited += waited;
        for step in &mut self.steps[..self.outcomes.len()] {
            if let Action::Take(Take {
                max_wait: left @ 1..,
                ..
            }) = &mut step.action
            {
                // Not 0, which would make a shaper a policer.
                *left = left.saturating_sub(waited).max(1);
            }
        }
    }
}

/// The rarer waits are boxed, to keep them out of every waiter's size.
impl Waiter {
    fn slot_has_come(&mut self) {
        (self.next, self.is_charged, self.turn) = (None, true, None);
        self.admission.has_turn = false;
        let waited = Outcome::longest_delay(&self.admission.outcomes);
        self.admission.count_wait(waited);
    }

    /// Asks for another slot if a provider's pause covers the one that has come.
    fn rebook_if_paused(&mut self) -> Boxed<'_, Next> {
        Box::pin(async {
            if !self.admission.looks(|outcome, _| outcome.blocked).await {
                return Ok(None);
            }
            self.is_charged = false;
            self.admission.cancel();
            self.admission.ask_store()
        })
    }

    fn wait_in_line(&mut self) -> Boxed<'_, Next> {
        match self.next.take() {
            Some(Wait::Turn(queued)) => Box::pin(self.wait_for_turn(queued)),
            Some(Wait::Place(queued)) => Box::pin(self.wait_for_place(queued)),
            other => Box::pin(async { Ok(other) }),
        }
    }

    async fn wait_for_turn(&mut self, queued: Box<Queued>) -> Next {
        let Some(turn) = self.serve(queued).await else {
            return Err(self.admission.refuse(|decision| decision));
        };
        self.turn = Some(Box::new(turn));
        self.admission.has_turn = true;
        self.admission.ask_store()
    }

    /// The quotas are charged once the request has its place. But one that is over a quota already
    /// does not wait for a place only to be told so.
    async fn wait_for_place(&mut self, queued: Box<Queued>) -> Next {
        let is_over = |outcome: &Outcome, cost| outcome.blocked || outcome.remaining < cost;
        if !self.is_charged && self.admission.looks(is_over).await {
            drop(queued);
            self.admission.permits.clear();
            return self.admission.ask_store();
        }
        let index = queued.claim;
        let Some(permit) = self.serve(queued).await else {
            return Err(self.admission.claims[index].refuse_place());
        };
        self.admission.permits.push(permit);
        if self.is_charged {
            Ok(None)
        } else {
            self.admission.decide()
        }
    }

    async fn serve(&mut self, queued: Box<Queued>) -> Option<Permit> {
        self.admission.claims[queued.claim].has_queued = true;
        let (permit, waited) = queued.wait().await;
        self.admission.count_wait(waited);
        permit
    }
}
