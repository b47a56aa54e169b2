//! The wait for a slot that the store has booked.

use std::{iter::zip, mem, sync::Arc};

use super::{backend::Backend, waiters::Position};
use crate::{
    clock::Alarm,
    store::{Charge, Outcome, Source},
};

/// A booked slot. Dropping it before the slot has come gives the slot back.
pub(crate) struct Booking {
    backend: Arc<Backend>,
    source: Source,
    alarm: Alarm,
    /// `None` once the slot has come.
    position: Option<Position>,
    /// The steps that give the slot back. The first `unordered` can be sent at any time.
    cancellations: Vec<Charge>,
    unordered: usize,
}

impl Booking {
    /// Joins the queue, for `charges` that were admitted for later with `outcomes`. With no room to
    /// wait, gives the slot back.
    pub(crate) fn new(
        backend: &Arc<Backend>,
        charges: &[Charge],
        outcomes: &[Outcome],
        source: Source,
    ) -> Option<Self> {
        let (slowest, outcome) = zip(charges, outcomes).max_by_key(|(_, it)| it.delay())?;
        // A bucket or a window knows only its last slots, so those booked later must go back first.
        let is_ordered = |&(charge, outcome): &(&Charge, &Outcome)| {
            !charge.step.quota.algorithm.keeps_entries() && outcome.delay() > 0
        };
        let cancellation = |(charge, outcome): (&Charge, _)| charge.cancellation(outcome);
        let mut cancellations = Vec::with_capacity(charges.len());
        cancellations.extend(
            zip(charges, outcomes)
                .filter(|it| !is_ordered(it))
                .map(cancellation),
        );
        let unordered = cancellations.len();
        cancellations.extend(zip(charges, outcomes).filter(is_ordered).map(cancellation));

        let Some(position) = backend.waiters.join(&slowest.step) else {
            backend.amend(source, &cancellations);
            return None;
        };
        Some(Self {
            backend: backend.clone(),
            source,
            alarm: backend.clock.alarm(outcome.delay()),
            position: Some(position),
            cancellations,
            unordered,
        })
    }

    /// Sleeps until the slot.
    pub(crate) async fn wait(&mut self) {
        self.alarm.wait().await;
        if let Some(position) = self.position.take() {
            self.backend.waiters.leave(position);
        }
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let Some(position) = self.position.take() else {
            return;
        };
        let mut ordered = mem::take(&mut self.cancellations);
        let unordered: Vec<_> = ordered.drain(..self.unordered).collect();
        self.backend.amend(self.source, &unordered);
        for (source, charges) in self.backend.waiters.abandon(position, self.source, ordered) {
            self.backend.amend(source, &charges);
        }
    }
}
