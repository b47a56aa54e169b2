//! Asking the caps and the store, as far as that can be done without waiting.

use std::sync::Arc;

use super::{Admission, claim::Claim};
use crate::{
    Clock, Decision, Refusal,
    in_flight::{Occupancy, Permit},
    limiter::{Booked, Booking},
    store::{Outcome, Pending, Reply, StoreError, Verdict},
};

/// What a request has to wait for.
pub(super) enum Wait {
    Store(Pending),
    Slot(Booking),
}

/// `None` if the request can go.
pub(super) type Next = Result<Option<Wait>, Refusal>;

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Caps come before quotas, because a permit can be given back for nothing.
    #[inline]
    pub(super) fn decide(&mut self) -> Next {
        if !self.is_plain {
            self.enter_caps()?;
        }
        self.ask_store()
    }

    /// Takes a permit under each cap that is enforced.
    pub(super) fn enter_caps(&mut self) -> Result<(), Refusal> {
        for claim in self.claims.iter().filter(|claim| claim.steps.is_empty()) {
            if let Some(cap) = claim.limit.cap.as_ref().filter(|_| !claim.is_shadow()) {
                let permit = claim.enter(cap, &self.backend.clock)?;
                self.permits.push(permit);
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn ask_store(&mut self) -> Next {
        let steps = &mut self.steps[..self.outcomes.len()];
        self.backend.waiters.curb(steps);
        match self.backend.memory() {
            Some(store) => store.decide(steps, &mut self.outcomes),
            None if steps.is_empty() => {}
            None => return self.ask_by_name(),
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
        let verdict = answer.map_err(|_| self.unavailable())?;
        // The backend has checked that there is an outcome for each charge.
        self.outcomes.copy_from_slice(&verdict.outcomes);
        self.source = verdict.source;
        self.read_outcomes()
    }

    #[inline]
    fn read_outcomes(&mut self) -> Next {
        if self.outcomes.iter().all(Outcome::goes_now) {
            Ok(None)
        } else if self.outcomes.iter().all(Outcome::is_allowed) {
            self.join_queue()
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
            None => Err(self.refuse(Decision::turned_away)),
        }
    }
}

impl Claim<'_> {
    /// Takes a permit under the rule's cap, or counts a refusal.
    pub(super) fn enter(&self, cap: &Arc<Occupancy>, clock: &Clock) -> Result<Permit, Refusal> {
        let (limit, key) = (&self.limit, self.key.fingerprint());
        let permit = cap.enter(key, self.cost, &limit.overload, self.priority, clock);
        permit.ok_or_else(|| {
            let can_retry = cap.can_fit(self.cost);
            let reason = limit.refuse(can_retry, self.priority);
            Refusal::bare(&limit.id, reason, can_retry)
        })
    }
}
