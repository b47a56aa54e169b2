//! All of a request's charges, decided together.

use std::{iter::zip, time::Duration};

use smallvec::SmallVec;

use super::{
    Action, Charge, Outcome, State, Step, Verdict,
    siblings::{self, Found},
    take::{self, Counter},
};
use crate::{
    Quota,
    algorithm::{Meter, Slot, Take},
    time::{self, Micros, NEVER},
};

/// Carries out `charges` on `states`, which pair up by position, at `now` since the Unix epoch.
///
/// Read `now` inside the atomic step, from one clock that all servers share.
pub fn settle(charges: &[Charge], states: &mut [State], now: Duration) -> Verdict {
    let steps: SmallVec<[Step; 4]> = zip(charges, &*states).map(|(it, _)| it.step).collect();
    let mut verdict = Verdict::blank(steps.len());
    let states = &mut states[..steps.len()];
    if !settle_steps(&steps, states, time::instant(now), &mut verdict.outcomes) {
        return Verdict::misplaced(steps.len());
    }
    verdict.counted = counted(&steps, states, &verdict.outcomes);
    verdict
}

/// The value for [`Verdict::counted`], once `steps` have been settled on `states`.
pub(super) fn counted(
    steps: &[Step],
    states: &[State],
    outcomes: &[Outcome],
) -> Vec<Option<Quota>> {
    let each = zip(steps, zip(states, outcomes)).filter(|(step, _)| step.inspects());
    each.map(|(_, (state, outcome))| (outcome.whole_at > outcome.now).then_some(state.quota))
        .collect()
}

/// Settles `steps`, each of which has a state and an outcome at the same position. Returns false,
/// with no count changed, if the steps must be sent again with all their siblings.
#[must_use]
pub(super) fn settle_steps(
    steps: &[Step],
    states: &mut [State],
    now: Micros,
    outcomes: &mut [Outcome],
) -> bool {
    if !siblings::are_misplaced(steps, states) {
        decide(steps, states, now, outcomes);
    } else if !decide_by_period(steps, states, now, outcomes) {
        // A shorter sibling that is not in this call may need these states to be kept. Only the
        // retry will see that sibling, and the retry may fail, so extend their expiry now.
        let longest = states.iter().map(|it| it.quota.period).max().unwrap_or(0);
        siblings::keep_together(steps, states, now + 2 * longest);
        return false;
    }
    siblings::keep_together(steps, states, 0);
    true
}

#[cold]
fn decide_by_period(
    steps: &[Step],
    states: &mut [State],
    now: Micros,
    outcomes: &mut [Outcome],
) -> bool {
    let mut copies = steps.iter().all(Step::only_looks).then(|| states.to_vec());
    let states = copies.as_deref_mut().unwrap_or(states);
    let Some(mut found) = Found::take(steps, states, now) else {
        return false;
    };
    decide(steps, &mut found.states, now, outcomes);
    found.put_back(steps, states, now);
    true
}

/// Decides `steps`. Each state must already be the right one for the step at its position.
pub(super) fn decide(steps: &[Step], states: &mut [State], now: Micros, outcomes: &mut [Outcome]) {
    let now = (states.iter().map(|state| state.steady(now)).max()).unwrap_or(now);
    // If nothing is charged, keep the stored state, so that it still shows the last spend.
    let as_stored = |state: &State| {
        (!state.quota.algorithm.keeps_entries() && state.seen <= now).then(|| state.clone())
    };
    let stored: SmallVec<[Option<State>; 4]> = states.iter().map(as_stored).collect();
    let last_spent: SmallVec<[Micros; 4]> = states.iter().map(|it| it.meter.last_spent()).collect();
    for (step, state) in zip(steps, &mut *states) {
        if matches!(step.action, Action::Ban(_)) && state.is_vacant() {
            *state = State::new(&step.quota);
        }
        state.advance(now);
    }

    let only_look = steps.iter().all(Step::only_looks);
    if only_look {
        look(steps, states, &last_spent, outcomes);
    } else {
        let slots: SmallVec<[Slot; 4]> = zip(steps, zip(&mut *states, &last_spent))
            .map(|(step, (state, &last_spent))| prepare(step, state, last_spent))
            .collect();
        take::all_or_none(steps, &slots, states, now, outcomes);
        for (state, outcome) in zip(&mut *states, &mut *outcomes) {
            state.drop_idle_mark();
            outcome.mark = state.mark;
        }
    }

    let is_charged = outcomes.iter().all(Outcome::is_allowed);
    for ((step, state), stored) in zip(zip(steps, states), stored) {
        let only_asked = step.only_looks() || (step.cost() > 0 && !is_charged);
        let was_adopted = |stored: &State| !only_look && !step.inspects() && stored.is_vacant();
        if matches!(step.action, Action::Reset) {
            *state = State::default();
        } else if let Some(stored) = stored.filter(|it| only_asked && !was_adopted(it)) {
            let mut advanced = stored.clone();
            advanced.advance(now);
            if advanced == *state {
                *state = stored;
            }
        }
    }
}

/// Answers steps that only look. A look may carry the quotas of an outdated tier, so it works on
/// copies of the states.
fn look(steps: &[Step], states: &[State], last_spent: &[Micros], outcomes: &mut [Outcome]) {
    for ((step, outcome), (state, &last_spent)) in
        zip(zip(steps, outcomes), zip(states, last_spent))
    {
        let state = &mut state.clone();
        if !step.inspects() || state.needed_until() <= state.seen {
            state.adopt(&step.quota, last_spent);
        }
        if let Some(take) = step.take() {
            shorten_block(state, take, state.seen);
        }
        *outcome = state.outcome();
        // A quota with a capacity of 0 refuses even a look.
        if step.quota.capacity() == 0 && !step.inspects() && !step.is_soft() {
            outcome.retry_at = NEVER;
        }
    }
}

/// Puts `state` under the step's quota, and carries out any action that cannot be refused.
fn prepare(step: &Step, state: &mut State, last_spent: Micros) -> Slot {
    let (quota, now) = (&step.quota, state.seen);
    // Only a take is sure to carry the key's current quota. Any other action may come from an
    // outdated tier, so it changes the quota only if the state counts nothing.
    let may_adopt = !matches!(step.action, Action::Inspect | Action::Ban(_));
    if step.take().is_some() || (may_adopt && state.counts_nothing()) {
        state.adopt(quota, last_spent);
    }
    match &step.action {
        // A banned request is refused rather than delayed, even under a soft limit.
        Action::Take(take) if state.is_banned && take.cost > 0 => {
            return Slot::at(state.slot(quota, take, now).opens.max(state.blocked_until));
        }
        Action::Take(take) => {
            if state.blocked_until > now {
                shorten_block(state, take, state.slot(quota, &take.of_one(), now).at);
            }
            return Slot::find(&state.meter, quota, take, now, state.blocked_until);
        }
        Action::Inspect => {}
        &(Action::Spend(cost) | Action::WriteBack(cost)) => state.charge(
            &state.scheduled_like(quota),
            state.meter.front(),
            cost,
            matches!(step.action, Action::Spend(_)),
        ),
        &Action::Credit(cost) => state.credit(cost),
        Action::Refund(refund) => {
            state.refund(quota, refund);
            if refund.renews {
                state.charge(&state.scheduled_like(quota), now, refund.cost, false);
            }
        }
        Action::Pause(span) => state.blocked_until = state.blocked_until.max(now + span),
        Action::Ban(span) => state.ban(now + span, now),
        Action::Reset => {
            *state = State::new(quota);
            state.advance(now);
        }
    }
    Slot::at(now)
}

/// Shortens a block that is longer than the current rule would start. `fits_at` is when one token
/// would fit if there were no block.
fn shorten_block(state: &mut State, take: &Take, fits_at: Micros) {
    if state.blocked_until > state.seen && !state.is_banned {
        state.blocked_until = match take.longest_block {
            0 => 0,
            longest => (state.blocked_until).min(fits_at.max(state.seen + longest)),
        };
    }
}
