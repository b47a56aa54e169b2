//! A store, and the wait for a slot that it has booked.

use std::sync::Arc;

use super::waiters::{Seat, Waiters};
use crate::{
    Clock,
    clock::Alarm,
    store::{Charge, Outcome, Source, Verdict, failure::Backend},
};

/// What a [`Limiter`](super::Limiter) and a layer both run on.
#[derive(Clone)]
pub(crate) struct Engine {
    pub(crate) backend: Backend,
    pub(crate) clock: Clock,
    pub(crate) waiters: Arc<Waiters>,
}

impl Engine {
    pub(crate) fn new(backend: Backend, max_waiters: usize) -> Self {
        Self {
            clock: backend.clock(),
            backend,
            waiters: Arc::new(Waiters::new(max_waiters)),
        }
    }

    /// Seats a request that `verdict` admits later. With no room to wait, gives the slot back.
    pub(crate) fn book(&self, charges: &[Charge], verdict: &Verdict) -> Option<Wait> {
        let delay = |outcome: &Outcome| outcome.decision().delay;
        let (slowest, outcome) = charges
            .iter()
            .zip(&verdict.outcomes)
            .max_by_key(|(_, outcome)| delay(outcome))?;
        let booking = Booking::new(&self.backend, charges, verdict);
        let Some(seat) = self.waiters.seat(slowest) else {
            booking.cancel();
            return None;
        };
        Some(Wait {
            alarm: self.clock.alarm(delay(outcome)),
            held: Held(Some((seat, booking))),
        })
    }
}

/// The steps that undo an admitted request's charges.
pub(crate) struct Booking {
    backend: Backend,
    source: Source,
    cancellations: Vec<Charge>,
    /// How many of them, from the start, return a bucket's slot and so must be the last booked.
    queued: usize,
}

impl Booking {
    pub(crate) fn new(backend: &Backend, charges: &[Charge], verdict: &Verdict) -> Self {
        let mut cancellations = Vec::with_capacity(charges.len());
        let mut queued = 0;
        for (charge, outcome) in charges.iter().zip(&verdict.outcomes) {
            cancellations.push(charge.cancellation(outcome));
            if charge.quota.algorithm.is_bucket() && outcome.at > outcome.now {
                cancellations.rotate_right(1);
                queued += 1;
            }
        }
        Self {
            backend: backend.clone(),
            source: verdict.source,
            cancellations,
            queued,
        }
    }

    pub(crate) fn cancel(self) {
        self.backend.amend(self.source, &self.cancellations);
    }

    /// Gives back what can be given back whoever is waiting behind, and keeps the rest.
    fn cancel_unqueued(&mut self) {
        self.backend
            .amend(self.source, &self.cancellations[self.queued..]);
        self.cancellations.truncate(self.queued);
    }
}

/// A booked slot. Dropping it before it has finished gives the slot back.
pub(crate) struct Wait {
    alarm: Alarm,
    held: Held,
}

impl Wait {
    pub(crate) async fn finish(&mut self) {
        self.alarm.wait().await;
        if let Some((seat, _)) = self.held.0.take() {
            seat.leave();
        }
    }
}

struct Held(Option<(Seat, Booking)>);

impl Drop for Held {
    fn drop(&mut self) {
        if let Some((seat, mut booking)) = self.0.take() {
            booking.cancel_unqueued();
            let queued = (booking.queued > 0).then_some(booking);
            seat.abandon(queued).into_iter().for_each(Booking::cancel);
        }
    }
}
