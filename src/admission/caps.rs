//! Taking a permit under each cap.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{
    Admission,
    claim::Claim,
    decide::{Next, Wait},
};
use crate::{
    Clock, Refusal,
    in_flight::{Demand, Occupancy},
};

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Takes a permit under each cap that is enforced, and that it has none for yet.
    ///
    /// Caps that queue come first, the smallest first. So a waiter holds no place that another request
    /// could be refused for, and none of a wide cap while a narrow one keeps it out.
    pub(super) fn enter_caps(&mut self) -> Next {
        let mut caps: SmallVec<[_; 4]> = (self.claims.iter().enumerate())
            .filter(|(_, claim)| !claim.is_shadow())
            .filter_map(|(index, claim)| Some((index, claim, claim.limit.local.cap.as_ref()?)))
            .collect();
        caps.sort_by_key(|(_, claim, cap)| {
            let queues = claim.limit.overload.max_wait > 0;
            if queues { cap.max() } else { u64::MAX }
        });
        for &(index, claim, cap) in &caps[self.permits.len()..] {
            let demand = claim.demand(cap, &self.backend.clock);
            match demand.enter(claim.patience(self.waited) > 0) {
                Some(permit) if permit.is_waiting() => {
                    let place = self.line_up(index, permit);
                    return Ok(Some(Wait::Place(
                        place.ok_or_else(|| claim.refuse_place())?,
                    )));
                }
                Some(permit) => self.permits.push(permit),
                None => return Err(claim.refuse_place()),
            }
        }
        Ok(None)
    }
}

impl Claim<'_> {
    pub(super) fn demand(&self, cap: &Arc<Occupancy>, clock: &Clock) -> Demand {
        Demand {
            occupancy: cap.clone(),
            key: self.key.fingerprint(),
            places: self.cost,
            priority: self.priority,
            overload: self.limit.overload,
            tenant: self.tenant.map(|tenant| (tenant, self.cost)),
            clock: clock.clone(),
        }
    }

    /// Counts a refusal by the rule's cap.
    pub(super) fn refuse_place(&self) -> Refusal {
        let can_retry = (self.limit.local.cap.as_ref()).is_some_and(|cap| self.cost <= cap.max());
        let reason = self.limit.refuse(can_retry, self.priority);
        Refusal::bare(&self.limit.id, reason, can_retry)
    }
}
