//! Asking the caps and the store, as far as that can be done without waiting.

use super::{Admission, queued::Queued};
use crate::{
    Decision, Refusal,
    limiter::{Booked, Booking},
    store::{Outcome, Pending, Reply, StoreError, Verdict},
};

/// What a request has to wait for.
pub(super) enum Wait {
    Store(Pending),
    Slot(Booking),
    /// To book a slot on a quota that is shared fairly.
    Turn(Box<Queued>),
    /// Under a cap.
    Place(Box<Queued>),
}

/// `None` if the request can go.
pub(super) type Next = Result<Option<Wait>, Refusal>;

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Caps come before quotas, because a permit can be given back for nothing.
    #[inline]
    pub(super) fn decide(&mut self) -> Next {
        if !self.is_plain
            && let Some(wait) = self.enter_caps()?
        {
            return Ok(Some(wait));
        }
        self.ask_store()
    }

    #[inline]
    pub(super) fn ask_store(&mut self) -> Next {
        let now = self.is_fair.then(|| self.reserve_shares());
        let steps = &mut self.steps[..self.outcomes.len()];
        self.backend.waiters.curb(steps);
        match self.backend.memory() {
            Some(store) => store.decide(steps, &mut self.outcomes),
            None if steps.is_empty() => {}
            None => return self.ask_by_name(),
        }
        if let Some(now) = now {
            self.settle_shares(true, now);
        }
        self.read_outcomes()
    }

    #[inline(never)]
    fn ask_by_name(&mut self) -> Next {
        match self.backend.decide(&self.charges()).0 {
            Reply::Ready(answer) => self.read_answer(answer),
            Reply::Pending(answer) => Ok(Some(Wait::Store(answer))),
        }
    }

    pub(super) fn read_answer(&mut self, answer: Result<Verdict, StoreError>) -> Next {
        if let Ok(verdict) = &answer {
            // The backend has checked that there is an outcome for each charge.
            self.outcomes.copy_from_slice(&verdict.outcomes);
            self.source = verdict.source;
        }
        if self.is_fair {
            self.settle_shares(answer.is_ok(), self.backend.clock.micros());
        }
        answer.map_err(|_| self.unavailable())?;
        self.read_outcomes()
    }

    #[inline]
    fn read_outcomes(&mut self) -> Next {
        if self.outcomes.iter().all(Outcome::goes_now) {
            Ok(None)
        } else if self.outcomes.iter().all(Outcome::is_allowed) {
            self.join_queue()
        } else if self.is_fair {
            self.await_turn()
        } else {
            Err(self.refuse(|decision| decision))
        }
    }

    pub(super) fn with_booked<T>(&self, act: impl FnOnce(&Booked<'_>) -> T) -> T {
        act(&Booked {
            backend: &self.backend,
            charges: &self.charges(),
            outcomes: &self.outcomes,
            source: self.source,
        })
    }

    #[cold]
    fn join_queue(&mut self) -> Next {
        // A request that waits is not in flight.
        self.permits.clear();
        match self.with_booked(Booking::new) {
            Some(booking) => Ok(Some(Wait::Slot(booking))),
            None => {
                self.cancel_shares();
                Err(self.refuse(Decision::turned_away))
            }
        }
    }
}
