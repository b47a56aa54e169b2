//! A store, and the wait for a slot that it has booked.

use std::{iter::zip, mem, sync::Arc};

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

    /// Seats a request that `verdict` admits later, and takes its charges until the wait ends. With
    /// no room to wait, gives the slot back.
    pub(crate) fn book(&self, charges: &mut Vec<Charge>, verdict: &Verdict) -> Option<Wait> {
        let delay = |outcome: &Outcome| outcome.decision().delay;
        let (slowest, outcome) = charges
            .iter()
            .zip(&verdict.outcomes)
            .max_by_key(|(_, outcome)| delay(outcome))?;
        let Some(seat) = self.waiters.seat(slowest) else {
            self.cancel(charges, verdict);
            return None;
        };
        let booking = Booking {
            backend: self.backend.clone(),
            source: verdict.source,
            charges: mem::take(charges),
            outcomes: verdict.outcomes[..].into(),
        };
        Some(Wait {
            alarm: self.clock.alarm(delay(outcome)),
            held: Some((seat, booking)),
        })
    }

    /// Gives back the charges of an admitted request that will not run.
    pub(crate) fn cancel(&self, charges: &[Charge], verdict: &Verdict) {
        cancel(
            &self.backend,
            verdict.source,
            zip(charges, &verdict.outcomes),
        );
    }
}

/// A waiting request's charges, and what the store made of them.
pub(super) struct Booking {
    backend: Backend,
    source: Source,
    charges: Vec<Charge>,
    outcomes: Box<[Outcome]>,
}

/// When a charge can be given back.
#[derive(Clone, Copy, PartialEq)]
enum Turn {
    Any,
    /// A bucket or a window knows only its last slots, so those booked after it must go first.
    Last,
}

impl Booking {
    fn due_at(&self, turn: Turn) -> impl Iterator<Item = (&Charge, &Outcome)> {
        zip(&self.charges, &self.outcomes).filter(move |(charge, outcome)| {
            let is_queued = !charge.quota.algorithm.keeps_entries() && outcome.at > outcome.now;
            is_queued == (turn == Turn::Last)
        })
    }

    fn cancel(&self, turn: Turn) {
        cancel(&self.backend, self.source, self.due_at(turn));
    }
}

fn cancel<'a>(
    backend: &Backend,
    source: Source,
    admitted: impl Iterator<Item = (&'a Charge, &'a Outcome)>,
) {
    let cancellations: Vec<_> = admitted
        .map(|(charge, outcome)| charge.cancellation(outcome))
        .collect();
    backend.amend(source, &cancellations);
}

/// A booked slot. Dropping it before it has finished gives the slot back.
pub(crate) struct Wait {
    alarm: Alarm,
    held: Option<(Seat, Booking)>,
}

impl Wait {
    /// Sleeps until the slot. Then puts the charges back in `charges`, and returns their verdict.
    pub(crate) async fn finish(&mut self, charges: &mut Vec<Charge>) -> Verdict {
        self.alarm.wait().await;
        let Some((seat, booking)) = self.held.take() else {
            return Verdict::default();
        };
        seat.leave();
        *charges = booking.charges;
        Verdict {
            source: booking.source,
            ..Verdict::new(booking.outcomes)
        }
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let Some((seat, booking)) = self.held.take() else {
            return;
        };
        booking.cancel(Turn::Any);
        let queued = booking.due_at(Turn::Last).next().is_some();
        seat.abandon(queued.then_some(booking))
            .iter()
            .for_each(|booking| booking.cancel(Turn::Last));
    }
}
