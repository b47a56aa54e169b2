//! A request in a line, for a place under a cap or for its turn to book a slot.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll};

use super::Admission;
use crate::{
    clock::Alarm,
    in_flight::Permit,
    limiter::{Backend, Position},
    time::Micros,
};

pub(super) struct Queued {
    /// The index of the claim that waits.
    pub(super) claim: usize,
    permit: Permit,
    since: Micros,
    deadline: Alarm,
    _counted: Counted,
}

/// Counts among the layer's waiters until it is dropped.
struct Counted(Arc<Backend>, Option<Position>);

impl Drop for Counted {
    fn drop(&mut self) {
        if let Some(position) = self.1.take() {
            self.0.waiters.leave(position);
        }
    }
}

impl Queued {
    /// The permit, unless the wait ran out first, and how long it took.
    pub(super) async fn wait(mut self: Box<Self>) -> (Option<Permit>, Micros) {
        let has_place = {
            let mut deadline = pin!(self.deadline.wait());
            poll_fn(|cx| match self.permit.poll_place(cx) {
                Poll::Ready(()) => Poll::Ready(true),
                Poll::Pending => deadline.as_mut().poll(cx).map(|()| false),
            })
            .await
        };
        let waited = (self.permit.demand().clock.micros()).saturating_sub(self.since);
        (has_place.then_some(self.permit), waited)
    }
}

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Starts the wait of the claim at `index` for `permit`. `None` if too many are waiting.
    pub(super) fn line_up(&self, index: usize, permit: Permit) -> Option<Box<Queued>> {
        let (claim, demand) = (&self.claims[index], permit.demand());
        // A tenant counts as a key, so one tenant's backlog leaves room for the others to wait.
        let whose = demand.stake().map_or(demand.key, |stake| stake.account());
        let position = self.backend.waiters.join(claim.limit.id.mix(whose))?;
        Some(Box::new(Queued {
            claim: index,
            since: demand.clock.micros(),
            deadline: demand.clock.alarm(claim.patience(self.waited)),
            permit,
            _counted: Counted(Arc::clone(&self.backend), Some(position)),
        }))
    }
}
