//! All of a request's charges, decided together.

use std::{iter::zip, time::Duration};

use smallvec::SmallVec;

use super::{
    Action, Charge, Outcome, State, Step, Verdict,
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
    settle_steps(&steps, states, time::instant(now), &mut verdict.outcomes);
    verdict.counted = counted(&steps, states, &verdict.outcomes);
    verdict
}

/// What [`Verdict::counted`] holds, once `steps` have been settled on `states`.
pub(super) fn counted(
    steps: &[Step],
    states: &[State],
    outcomes: &[Outcome],
) -> Vec<Option<Quota>> {
    let each = zip(steps, zip(states, outcomes)).filter(|(step, _)| step.inspects());
    each.map(|(_, (state, outcome))| (outcome.whole_at > outcome.now).then_some(state.quota))
        .collect()
}

/// There is a state and an outcome for each step.
pub(super) fn settle_steps(
    steps: &[Step],
    states: &mut [State],
    now: Micros,
    outcomes: &mut [Outcome],
) {
    let now = (states.iter().map(|state| state.steady(now)).max()).unwrap_or(now);
    // A state tells when its key last spent only for as long as time alone does not rewrite it.
    let as_stored = |state: &State| {
        (!state.quota.algorithm.keeps_entries() && state.seen <= now).then(|| state.clone())
    };
    let stored: SmallVec<[Option<State>; 4]> = states.iter().map(as_stored).collect();
    let mut last_spent: SmallVec<[Micros; 4]> =
        states.iter().map(|it| it.meter.last_spent()).collect();
    states.iter_mut().for_each(|state| state.advance(now));

    if steps.iter().all(Step::only_looks) {
        look(steps, states, &last_spent, outcomes);
    } else {
        follow_periods(steps, states, &mut last_spent, |step| step.cost() > 0);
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
        if let Some(stored) = stored.filter(|_| only_asked) {
            let mut advanced = stored.clone();
            advanced.advance(now);
            if advanced == *state {
                *state = stored;
            }
        }
    }
}

/// A look may be working from an older tier, so it works on copies.
fn look(steps: &[Step], states: &[State], last_spent: &[Micros], outcomes: &mut [Outcome]) {
    let (mut copies, mut last_spent) = (states.to_vec(), last_spent.to_vec());
    follow_periods(steps, &mut copies, &mut last_spent, |step| !step.inspects());
    for ((step, outcome), (state, last_spent)) in
        zip(zip(steps, outcomes), zip(&mut copies, last_spent))
    {
        if !step.inspects() || state.needed_until() <= state.seen {
            state.adopt(&step.quota, last_spent);
        }
        if let Some(take) = step.take() {
            shorten_block(state, take, state.seen);
        }
        *outcome = state.outcome();
        // A count of 0 refuses even a look.
        if step.quota.capacity() == 0 && !step.inspects() {
            outcome.retry_at = NEVER;
        }
    }
}

/// A rule's counters are numbered by period, so a new quota renumbers the shorter ones. This moves
/// each state to the quota of its own period, where there is one that `claims` it.
fn follow_periods(
    steps: &[Step],
    states: &mut [State],
    last_spent: &mut [Micros],
    claims: impl Fn(&Step) -> bool,
) {
    let count = steps.len();
    let counts = |state: &State, step: &Step| state.counts_under(step.quota.period);
    for (to, step) in (steps.iter().enumerate()).filter(|(_, step)| count > 1 && claims(step)) {
        // A rule's steps are adjacent, and in order.
        let first = to.saturating_sub(step.index.into());
        let mut siblings =
            (first..count).take_while(|&at| usize::from(steps[at].index) == at - first);
        if !counts(&states[to], step)
            && let Some(from) =
                siblings.find(|&at| counts(&states[at], step) && !counts(&states[at], &steps[at]))
        {
            states.swap(from, to);
            last_spent.swap(from, to);
        }
    }
}

/// Puts `state` under the step's quota, and carries out any action that cannot be refused.
fn prepare(step: &Step, state: &mut State, last_spent: Micros) -> Slot {
    let (quota, now) = (&step.quota, state.seen);
    // Only a take knows its key's quota for certain. Whatever else touches the key may be
    // working from an older tier, and leaves the quota as it is.
    if matches!(step.action, Action::Take(_)) || state.needed_until() <= now {
        state.adopt(quota, last_spent);
    }
    match &step.action {
        Action::Take(take) => {
            if state.blocked_until > now {
                shorten_block(state, take, state.slot(quota, &take.of_one(), now).at);
            }
            return Slot::find(&state.meter, quota, take, now, state.blocked_until);
        }
        Action::Inspect => {}
        &Action::Spend(cost) => state.charge(
            &state.scheduled_like(quota),
            state.meter.front(),
            cost,
            true,
        ),
        &Action::Credit(cost) => state.credit(cost),
        Action::Refund(refund) => state.refund(quota, refund),
        Action::Pause(span) => state.blocked_until = state.blocked_until.max(now + span),
        Action::Reset => {
            *state = State::new(quota);
            state.advance(now);
        }
    }
    Slot::at(now)
}

/// Ends a block sooner if the rule, as it is now, would not start one so long. Without the block,
/// one token would fit at `fits_at`.
fn shorten_block(state: &mut State, take: &Take, fits_at: Micros) {
    if state.blocked_until > state.seen {
        state.blocked_until = match take.longest_block {
            0 => 0,
            longest => (state.blocked_until).min(fits_at.max(state.seen + longest)),
        };
    }
}
