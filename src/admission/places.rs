//! A request's places under caps, and its wait in a line.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use smallvec::SmallVec;

use super::{
    claims::{Claim, Claims},
    shared_place::{SharedClaim, SharedPlace},
};
use crate::{
    Clock, Refusal,
    clock::Timer,
    in_flight::{CapClaim, Occupancy, Permit},
    limiter::{Backend, Seat},
    time::Micros,
};

/// A request's room under one cap. Dropping it passes that on.
pub(super) enum Place {
    Local(Permit),
    Shared(SharedPlace),
}

/// What a place was for, so that it can be taken again.
pub(super) enum PlaceClaim {
    Local(CapClaim),
    Shared(SharedClaim),
}

impl Place {
    pub(super) fn claim(&self) -> PlaceClaim {
        match self {
            Self::Local(permit) => PlaceClaim::Local(permit.claim().clone()),
            Self::Shared(place) => PlaceClaim::Shared(place.claim().clone()),
        }
    }

    /// See [`Permit::start_timer`].
    pub(super) fn start_timer(&mut self) {
        if let Self::Local(permit) = self {
            permit.start_timer();
        }
    }
}

impl PlaceClaim {
    /// A place, whether or not there is room.
    pub(super) fn force(&self) -> Place {
        match self {
            Self::Local(claim) => Place::Local(claim.force()),
            Self::Shared(claim) => Place::Shared(claim.clone().force()),
        }
    }
}

/// What `claim`, which is one of `claims`, asks of its shared cap.
pub(super) fn on_shared_cap<const N: usize>(
    claims: &Claims<'_, N>,
    claim: &Claim<'_>,
    backend: &Arc<Backend>,
) -> SharedClaim {
    SharedClaim {
        backend: backend.clone(),
        limit: Arc::clone(&claim.limit),
        charge: claims.charge(claim.steps.start, claim),
        runtime: tokio::runtime::Handle::try_current().ok(),
    }
}

/// Adds to `permits` one for each enforced local cap that it has none for yet. Stops at a cap that the request
/// must wait for, and returns that wait.
///
/// Caps that queue come first, the smallest first. So a waiter holds no place that another request could
/// be refused for, and none of a wide cap while a narrow one keeps it out.
pub(super) fn enter_caps(
    claims: &[Claim<'_>],
    permits: &mut Vec<Place>,
    backend: &Backend,
    waited: Micros,
) -> Result<Option<Box<InLine>>, Refusal> {
    if claims.iter().all(|claim| claim.limit.local.cap.is_none()) {
        return Ok(None);
    }
    let mut caps: SmallVec<[_; 4]> = (claims.iter().enumerate())
        .filter(|(_, claim)| !claim.is_shadow())
        .filter_map(|(index, claim)| Some((index, claim, claim.limit.local.cap.as_ref()?)))
        .collect();
    caps.sort_by_key(|(_, claim, cap)| {
        let queues = claim.limit.overload.max_wait > 0;
        if queues {
            cap.max(claim.tier_cap)
        } else {
            u64::MAX
        }
    });
    for &(index, claim, cap) in &caps[permits.len()..] {
        match on_cap(claim, cap, &backend.clock).enter(claim.patience(waited) > 0) {
            Some(permit) if permit.is_waiting() => {
                let line = InLine::new(claims, index, permit, backend, waited);
                return line.map(Some).ok_or_else(|| refuse(claim));
            }
            Some(permit) => permits.push(Place::Local(permit)),
            None => return Err(refuse(claim)),
        }
    }
    Ok(None)
}

/// What `claim` asks of `cap`.
pub(super) fn on_cap(claim: &Claim<'_>, cap: &Arc<Occupancy>, clock: &Clock) -> CapClaim {
    CapClaim {
        occupancy: cap.clone(),
        key: claim.key.fingerprint(),
        places: claim.cost,
        tier: claim.tier_cap,
        priority: claim.priority,
        overload: claim.limit.overload,
        tenant: claim.tenant.map(|tenant| (tenant, claim.cost)),
        clock: clock.clone(),
    }
}

/// Counts a refusal by the cap of `claim`.
pub(super) fn refuse(claim: &Claim<'_>) -> Refusal {
    let can_retry =
        (claim.limit.local.cap.as_ref()).is_none_or(|cap| claim.cost <= cap.max(claim.tier_cap));
    let reason = claim
        .limit
        .count_refusal(can_retry, &claim.key, claim.priority);
    Refusal::bare(&claim.limit.id, reason, can_retry)
}

/// A request in a line, for a place under a cap or for its turn to book a slot.
pub(super) struct InLine {
    /// The index of the claim that waits.
    pub(super) claim: usize,
    pub(super) permit: Permit,
    since: Micros,
    deadline: Timer,
    _seat: Seat,
}

impl InLine {
    /// Starts the wait of the claim at `index` for `permit`. `None` if too many requests are waiting.
    pub(super) fn new(
        claims: &[Claim<'_>],
        index: usize,
        permit: Permit,
        backend: &Backend,
        waited: Micros,
    ) -> Option<Box<Self>> {
        let (claim, asked) = (&claims[index], permit.claim());
        // A tenant counts as a key, so one tenant's backlog leaves room for the others to wait.
        let whose = asked.share().map_or(asked.key, |share| share.account());
        Some(Box::new(Self {
            _seat: backend.waiters.find_seat(claim.limit.id.mix(whose))?,
            claim: index,
            since: backend.clock.micros(),
            deadline: backend.clock.timer(claim.patience(waited)),
            permit,
        }))
    }

    /// Leaves the seat.
    pub(super) fn into_permit(self) -> Permit {
        self.permit
    }

    pub(super) fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.deadline.as_mut().poll(cx)
    }

    /// Ready when the permit has its place or the time is up, with how long that took.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Micros> {
        if self.permit.poll_place(cx).is_pending() && self.poll_deadline(cx).is_pending() {
            return Poll::Pending;
        }
        Poll::Ready((self.permit.claim().clock.micros()).saturating_sub(self.since))
    }
}
