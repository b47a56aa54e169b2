//! Waiting for a place under a shared cap.
//!
//! No one can say when a place will be free, and a store tells no one when it is. So a key's waiters form a line on
//! each server, and only the first asks the store again. If that finds more room, as many others ask at once. A place that is freed here wakes no one, because this
//! server would then keep it for good, and starve the others.

use std::task::{Context, Poll};

use super::{
    claims::Claim,
    places::{self, InLine},
};
use crate::{
    Overload, Quota, clock::Timer, in_flight::CapClaim, limiter::Backend, store::Outcome,
    time::Micros,
};

/// The first in line pauses for about a quarter of the time since a place was last taken or renewed, within these
/// bounds. So short requests keep their places busy, long ones cost few calls, and all servers ask equally often.
const SHORTEST_PAUSE: Micros = 2_000;
const LONGEST_PAUSE: Micros = 80_000;

/// A request in the line. It stays there while it asks the store.
pub(super) struct Vacancy {
    line: Box<InLine>,
    pause: Option<Timer>,
    /// When it last began to wait.
    since: Micros,
    /// Varies its pauses, so that servers do not fall into step.
    jitter: u64,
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
        let now = backend.clock.micros();
        Some(Box::new(Self {
            line: InLine::new(claims, index, permit, backend, waited)?,
            pause: None,
            since: now,
            jitter: now,
        }))
    }

    /// The index of the claim that waits.
    pub(super) fn claim(&self) -> usize {
        self.line.claim
    }

    /// Begins a wait, which has a pause if `outcome` is a refusal. One that is further back asks as soon as it is first.
    pub(super) fn pause(&mut self, outcome: &Outcome) {
        self.line.permit.step_back();
        let clock = &self.line.permit.claim().clock;
        self.since = clock.micros();
        if !self.line.permit.is_waiting() && !outcome.is_allowed() {
            let quiet = (outcome.now + Quota::PLACE_TERM).saturating_sub(outcome.whole_at);
            let pause = (quiet / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            self.jitter = (self.jitter + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 1;
            self.pause = Some(clock.timer(pause * 3 / 4 + (self.jitter >> 32) % (pause / 2)));
        }
    }

    /// Leaves the line, after an answer from the store that has room for `others` like it.
    pub(super) fn leave(&self, others: u64) {
        self.line.permit.let_in(others);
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
