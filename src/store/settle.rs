//! All of a request's charges, decided together.

use std::{borrow::Borrow, iter::zip, time::Duration};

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
    states.iter_mut().for_each(|state| state.advance(now));
    // A look may be working from an older tier, so it leaves each state where it is.
    if charges.iter().all(Charge::only_looks) {
        let mut states: SmallVec<[&State; 4]> = states.iter().collect();
        follow_periods(charges, &mut states, |_| true);
        let outcomes = zip(charges, states).map(|(charge, state)| state.outcome(&charge.quota));
        return Verdict::new(outcomes);
    }
    follow_periods(charges, states, |charge| charge.cost() > 0);
    let slots: SmallVec<[Slot; 4]> = charges
        .iter()
        .zip(&mut *states)
        .map(|(charge, state)| prepare(charge, state, now))
        .collect();

    // Quotas that travel together are charged for the same instant, the latest that any of them
    // accepts, so all of them hold when requests are released. The others keep their own instants,
    // so one request's wait does not push a shared quota into the future.
    let release = |charge: &Charge| {
        let peers = charges.iter().zip(&slots);
        peers
            .filter(|(peer, slot)| slot.opens <= now && peer.travels_with(charge))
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

/// A rule's counters are numbered by period, so a new quota renumbers the shorter ones. This moves
/// each state to the quota of its own period, where there is one that `claims` it.
fn follow_periods<S: Borrow<State>>(
    charges: &[Charge],
    states: &mut [S],
    claims: impl Fn(&Charge) -> bool,
) {
    let count = charges.len().min(states.len());
    let counts = |state: &S, charge: &Charge| state.borrow().counts_under(charge.quota.period);
    for (to, charge) in charges[..count]
        .iter()
        .enumerate()
        .filter(|(_, charge)| count > 1 && claims(charge))
    {
        // A rule's charges are adjacent, and in order.
        let first = to.saturating_sub(charge.index.into());
        let mut siblings =
            (first..count).take_while(|&at| usize::from(charges[at].index) == at - first);
        if !counts(&states[to], charge)
            && let Some(from) = siblings
                .find(|&at| counts(&states[at], charge) && !counts(&states[at], &charges[at]))
        {
            states.swap(from, to);
        }
    }
}

/// Puts `state` under the charge's quota, and carries out any action that cannot be refused.
fn prepare(charge: &Charge, state: &mut State, now: Micros) -> Slot {
    let quota = &charge.quota;
    // Only a request knows its key's quota for certain. Whatever else touches the key may be
    // working from an older tier, and leaves the quota as it is.
    if charge.cost() > 0 || state.needed_until() <= now {
        state.adopt(quota);
    }
    let (meter, counted) = (&mut state.meter, &state.quota);
    match charge.action {
        Action::Take(take) => return Slot::find(meter, quota, &take, now, state.blocked_until),
        Action::Spend(cost) => meter.charge(counted, meter.front(), cost),
        Action::Refund(cost, receipt) => meter.refund(counted, receipt, cost),
        Action::Cancel(cost, receipt) => meter.cancel(counted, receipt, cost, now),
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
