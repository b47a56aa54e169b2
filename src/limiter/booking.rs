//! The wait for a slot that the store has booked.

use std::{iter::zip, sync::Arc};

use super::{backend::Backend, waiters::Position};
use crate::{
    clock::Alarm,
    store::{Charge, Outcome, Source},
};

/// A place in the queue for a booked slot.
///
/// It keeps no copy of the charges, as thousands may be waiting. So its owner, which has them, must
/// [`abandon`](Self::abandon) it when dropped.
pub(crate) struct Booking {
    alarm: Alarm,
    /// `None` once the slot has come.
    position: Option<Position>,
}

/// Charges that were admitted for later, and what the store made of them.
pub(crate) struct Booked<'a> {
    pub(crate) backend: &'a Arc<Backend>,
    pub(crate) charges: &'a [Charge],
    pub(crate) outcomes: &'a [Outcome],
    pub(crate) source: Source,
}

impl Booked<'_> {
    /// Gives back every charge, for a request that will not run.
    pub(crate) fn cancel(&self) {
        self.backend
            .correct_detached(self.source, &self.cancellations(|_, _| true));
    }

    fn cancellations(&self, wanted: impl Fn(&Charge, &Outcome) -> bool) -> Vec<Charge> {
        (zip(self.charges, self.outcomes).filter(|(charge, outcome)| wanted(charge, outcome)))
            .map(|(charge, outcome)| charge.cancellation(outcome))
            .collect()
    }
}

impl Booking {
    /// Joins the queue. With no room to wait, gives the slot back.
    pub(crate) fn new(booked: &Booked<'_>) -> Option<Self> {
        let (slowest, outcome) =
            zip(booked.charges, booked.outcomes).max_by_key(|(_, it)| it.delay())?;
        let Some(position) = booked.backend.waiters.join(slowest.step.rule_and_key()) else {
            booked.cancel();
            return None;
        };
        Some(Self {
            alarm: booked.backend.clock.alarm(outcome.delay()),
            position: Some(position),
        })
    }

    /// Sleeps until the slot.
    pub(crate) async fn wait(&mut self, backend: &Backend) {
        self.alarm.wait().await;
        if let Some(position) = self.position.take() {
            backend.waiters.leave(position);
        }
    }

    /// Leaves the queue and gives the slot back, unless that has come.
    pub(crate) fn abandon(&mut self, booked: &Booked<'_>) {
        let Some(position) = self.position.take() else {
            return;
        };
        // A bucket or a window knows only its last slots, so those booked later must go back first.
        let is_ordered = |charge: &Charge, outcome: &Outcome| {
            !charge.step.quota.algorithm.keeps_entries() && outcome.delay() > 0
        };
        let Booked {
            backend, source, ..
        } = *booked;
        backend.correct_detached(
            source,
            &booked.cancellations(|charge, outcome| !is_ordered(charge, outcome)),
        );
        let ordered = booked.cancellations(is_ordered);
        for (source, charges) in backend.waiters.abandon(position, source, ordered) {
            backend.correct_detached(source, &charges);
        }
    }
}
