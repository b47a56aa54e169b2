//! Waiting for a place under a shared cap.
//!
//! No one can say when a place will be free, and a store tells no one when it is. So a key's waiters form a line on
//! each server, and only the first asks the store again. A place that is freed here wakes no one, because this
//! server would then keep it for good, and starve the others.

use std::task::{Context, Poll};

use super::{
    claims::Claim,
    places::{self, InLine},
};
use crate::{Overload, clock::Timer, in_flight::CapClaim, limiter::Backend, time::Micros};

/// The first in line pauses for a quarter of the time that it has been first, within these bounds. So short
/// requests keep their places busy, and long ones cost ten calls a second.
const SHORTEST_PAUSE: Micros = 2_000;
const LONGEST_PAUSE: Micros = 100_000;

/// A request in the line. It stays there while it asks the store.
pub(super) struct Vacancy {
    line: Box<InLine>,
    first_since: Option<Micros>,
    pause: Option<Timer>,
    /// When it last began to wait.
    since: Micros,
}

/// What `claim` asks of the line, if it is on a shared cap that it can still wait for.
pub(super) fn turn(claim: &Claim<'_>, backend: &Backend, waited: Micros) -> Option<CapClaim> {
    let line = (claim.limit.local.line.as_ref())
        .filter(|_| !claim.is_shadow() && claim.patience(waited) > 0)?;
    let whole = places::on_cap(claim, line, &backend.clock);
    // A priority that must leave a reserve would hold up those that may use it.
    let lane = u64::from(claim.limit.overload.sheds()) * claim.priority as u64;
    Some(CapClaim {
        key: whole.key ^ lane,
        places: 1,
        tier: None,
        overload: Overload::reject(),
        ..whole
    })
}

impl Vacancy {
    /// Joins the line of the claim at `index`. `None` if too many requests are waiting.
    pub(super) fn join(
        claims: &[Claim<'_>],
        index: usize,
        backend: &Backend,
        waited: Micros,
    ) -> Option<Box<Self>> {
        let permit = turn(&claims[index], backend, waited)?.enter(true)?;
        let mut this = Box::new(Self {
            line: InLine::new(claims, index, permit, backend, waited)?,
            first_since: None,
            pause: None,
            since: 0,
        });
        this.wait_again();
        Some(this)
    }

    /// The index of the claim that waits.
    pub(super) fn claim(&self) -> usize {
        self.line.claim
    }

    /// The store has no place for it. One that is further back asks as soon as it is first.
    pub(super) fn wait_again(&mut self) {
        let clock = &self.line.permit.claim().clock;
        self.since = clock.micros();
        if !self.line.permit.is_waiting() {
            let as_first = self
                .since
                .saturating_sub(*self.first_since.get_or_insert(self.since));
            self.pause = Some(clock.timer((as_first / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)));
        }
    }

    /// Ready with how long it has waited this time, and whether to ask the store. If not, its time is up.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Micros, bool)> {
        let is_late = self.line.poll_deadline(cx).is_ready();
        self.pause
            .take_if(|pause| pause.as_mut().poll(cx).is_ready());
        if !is_late && (self.line.permit.poll_place(cx).is_pending() || self.pause.is_some()) {
            return Poll::Pending;
        }
        let now = self.line.permit.claim().clock.micros();
        Poll::Ready((now.saturating_sub(self.since), !is_late))
    }
}
