//! All of a request's charges, decided together.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Action, Charge, Outcome, State, Verdict};
use crate::{
    algorithm::{Meter, Slot, Take},
    time::{self, Micros, NEVER},
};

/// Carries out `charges` on `states`, which pair up by position, at `now` since the Unix epoch.
///
/// Read `now` inside the atomic step, from one clock that all servers share.
pub fn settle(charges: &[Charge], states: &mut [State], now: Duration) -> Verdict {
    settle_at(charges, states, time::instant(now))
}

pub(super) fn settle_at(charges: &[Charge], states: &mut [State], now: Micros) -> Verdict {
    let now = states
        .iter()
        .map(|state| state.steady(now))
        .max()
        .unwrap_or(now);
    let slots: SmallVec<[Slot; 4]> = charges
        .iter()
        .zip(&mut *states)
        .map(|(charge, state)| prepare(charge, state, now))
        .collect();

    // Quotas on one key are charged for the same instant, the latest that any of them accepts, so
    // all of them hold when requests are released. Other keys keep their own instants, so one
    // key's wait does not push a shared quota into the future.
    let release = |charge: &Charge| {
        let peers = charges.iter().zip(&slots);
        peers
            .filter(|(peer, slot)| slot.opens <= now && peer.key == charge.key)
            .fold(now, |at, (_, slot)| at.max(slot.at))
    };
    let releases: SmallVec<[Micros; 4]> = charges.iter().map(release).collect();
    // A quota that would not wait has no objection to an instant that another one set.
    let admitted = slots
        .iter()
        .zip(&releases)
        .all(|(slot, &release)| slot.at <= release);

    let steps = charges.iter().zip(states).zip(slots.iter().zip(&releases));
    Verdict::new(
        steps.map(|((charge, state), (slot, &release))| match charge.action {
            Action::Take(take) if slot.at > release => {
                let retry_at = refuse(state, &take, slot);
                Outcome {
                    retry_at,
                    ..state.outcome(&charge.quota)
                }
            }
            Action::Take(take) if admitted && take.cost > 0 => {
                state.meter.charge(&charge.quota, release, charge.cost());
                Outcome {
                    at: release,
                    ..state.outcome(&charge.quota)
                }
            }
            _ => state.outcome(&charge.quota),
        }),
    )
}

/// Brings `state` up to date, and carries out any action that cannot be refused.
fn prepare(charge: &Charge, state: &mut State, now: Micros) -> Slot {
    let quota = &charge.quota;
    state.advance(now);
    // Only a request knows its key's quota for certain. Whatever else touches the key may be
    // working from an older tier, and leaves the quota as it is.
    if charge.cost() > 0 || state.whole_at() <= now {
        state.adopt(quota);
    }
    let (meter, counted) = (&mut state.meter, &state.quota);
    match charge.action {
        Action::Take(take) => return Slot::find(meter, quota, &take, now, state.blocked_until),
        Action::Spend(cost) => meter.charge(counted, meter.front(), cost),
        Action::Refund(cost, receipt) => meter.refund(counted, receipt, cost),
        Action::Cancel(cost, receipt) => meter.cancel(counted, receipt, cost),
        Action::Pause(span) => state.blocked_until = state.blocked_until.max(now + span),
        Action::Reset => {
            *state = State::new(quota);
            state.advance(now);
        }
    }
    Slot {
        at: now,
        opens: now,
    }
}

/// Starts a block if the rule has one, and says when to retry.
fn refuse(state: &mut State, take: &Take, slot: &Slot) -> Micros {
    if take.block == 0 || slot.opens == NEVER || state.blocked_until > state.seen {
        return slot.opens;
    }
    // The block lasts until a retry would succeed, or an early retry would start another.
    state.blocked_until = slot.at.max(state.seen + take.block);
    slot.opens
        .max(state.blocked_until.saturating_sub(take.max_wait))
}
