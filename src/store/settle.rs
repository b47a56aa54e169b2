//! All of a request's charges, decided together.

use std::{borrow::Borrow, iter::zip, time::Duration};

use smallvec::SmallVec;

use super::{Action, Charge, Outcome, State, Step, Verdict, take};
use crate::{
    algorithm::{Meter, Slot},
    time::{self, Micros},
};

/// Carries out `charges` on `states`, which pair up by position, at `now` since the Unix epoch.
///
/// Read `now` inside the atomic step, from one clock that all servers share.
pub fn settle(charges: &[Charge], states: &mut [State], now: Duration) -> Verdict {
    let steps: SmallVec<[Step; 4]> = zip(charges, &*states).map(|(it, _)| it.step).collect();
    let mut verdict = Verdict::blank(steps.len());
    settle_steps(&steps, states, time::instant(now), &mut verdict.outcomes);
    verdict
}

/// There is a state and an outcome for each step.
pub(super) fn settle_steps(
    steps: &[Step],
    states: &mut [State],
    now: Micros,
    outcomes: &mut [Outcome],
) {
    let now = states
        .iter()
        .map(|state| state.steady(now))
        .max()
        .unwrap_or(now);
    states.iter_mut().for_each(|state| state.advance(now));
    // A look may be working from an older tier, so it leaves each state where it is.
    if steps.iter().all(Step::only_looks) {
        let mut states: SmallVec<[&State; 4]> = states.iter().collect();
        follow_periods(steps, &mut states, |_| true);
        for ((step, state), outcome) in zip(steps, states).zip(outcomes) {
            *outcome = state.outcome(&step.quota);
        }
        return;
    }
    follow_periods(steps, states, |step| step.cost() > 0);
    let slots: SmallVec<[Slot; 4]> = zip(steps, &mut *states)
        .map(|(step, state)| prepare(step, state, now))
        .collect();
    take::all_or_none(steps, &slots, states, now, outcomes);
}

/// A rule's counters are numbered by period, so a new quota renumbers the shorter ones. This moves
/// each state to the quota of its own period, where there is one that `claims` it.
fn follow_periods<S: Borrow<State>>(
    steps: &[Step],
    states: &mut [S],
    claims: impl Fn(&Step) -> bool,
) {
    let count = steps.len();
    let counts = |state: &S, step: &Step| state.borrow().counts_under(step.quota.period);
    for (to, step) in steps
        .iter()
        .enumerate()
        .filter(|(_, step)| count > 1 && claims(step))
    {
        // A rule's steps are adjacent, and in order.
        let first = to.saturating_sub(step.index.into());
        let mut siblings =
            (first..count).take_while(|&at| usize::from(steps[at].index) == at - first);
        if !counts(&states[to], step)
            && let Some(from) =
                siblings.find(|&at| counts(&states[at], step) && !counts(&states[at], &steps[at]))
        {
            states.swap(from, to);
        }
    }
}

/// Puts `state` under the step's quota, and carries out any action that cannot be refused.
fn prepare(step: &Step, state: &mut State, now: Micros) -> Slot {
    let quota = &step.quota;
    // Only a request knows its key's quota for certain. Whatever else touches the key may be
    // working from an older tier, and leaves the quota as it is.
    if step.cost() > 0 || state.needed_until() <= now {
        state.adopt(quota);
    }
    let (meter, counted) = (&mut state.meter, &state.quota);
    match step.action {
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
    Slot::at(now)
}
