//! Finding each quota's count by its period.
//!
//! A key has eight counters under a rule, called *siblings*. They are named by number, and a request keeps
//! its quotas in the first ones, longest period first. So if the key's quotas have changed since its last
//! request, a counter may hold the state of another period. The request is then [sent again](super::Padded)
//! with all eight counters, and [`Found`] picks the right states out of them.
//!
//! The change is noticed only if the request finds a state in one of its own counters. So siblings
//! [expire together](keep_together), and the count of a removed quota is shelved in the state of a
//! quota that remains.
//!
//! `store/redis/lua/siblings.lua` mirrors this file.

use std::{cmp::Reverse, iter::zip, mem, ops::Range};

use super::{Action, State, Step};
use crate::time::Micros;

/// How many counters a key has under one rule.
pub(crate) const SIBLINGS: usize = 8;

/// Whether the state for some step's period may be in a counter other than that step's own.
#[inline]
pub(super) fn are_misplaced(steps: &[Step], states: &[State]) -> bool {
    let is_misplaced = |at: usize| {
        let (step, state) = (&steps[at], &states[at]);
        if !state.is_vacant() {
            return state.quota.period != step.quota.period;
        }
        // A call for only some of a tier's quotas just inspects the counters of the longer ones. If
        // one of those holds a period that is no longer than this step's, the states have shifted.
        let mut longer = at.saturating_sub(step.index.into())..at;
        longer.any(|it| {
            steps[it].inspects()
                && !states[it].is_vacant()
                && states[it].quota.period <= step.quota.period
        })
    };
    (0..steps.len()).any(|at| needs_its_period(&steps[at]) && is_misplaced(at))
}

fn needs_its_period(step: &Step) -> bool {
    !matches!(
        step.action,
        Action::Inspect | Action::Ban(_) | Action::Reset
    )
}

/// The range of positions of each run of consecutive siblings in `steps`.
fn runs(steps: &[Step]) -> impl Iterator<Item = Range<usize>> {
    let runs = steps.chunk_by(|step, next| next.index == step.index + 1);
    runs.scan(0, |end, run| {
        Some(mem::replace(end, *end + run.len())..*end)
    })
}

/// Keeps each state for as long as any of its siblings is needed.
///
/// Otherwise an empty counter would not prove that the key is new, and a quota that has spent
/// nothing lately would look the same as one whose period has changed.
pub(super) fn keep_together(steps: &[Step], states: &mut [State], at_least: Micros) {
    for run in runs(steps).filter(|run| run.len() > 1 || at_least > 0) {
        let until = (states[run.clone()].iter().map(State::needed_until)).fold(at_least, u64::max);
        for state in states[run].iter_mut().filter(|it| !it.is_vacant()) {
            state.kept_until.0 = until;
        }
    }
}

/// Where a step's state lies among its siblings.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Counter(usize),
    Shelf(usize),
}

/// The state of each step, taken out of the counter that held it.
pub(super) struct Found {
    pub(super) states: Vec<State>,
    places: Vec<Option<Place>>,
}

impl Found {
    /// Takes each step's state out of `stored`. Returns `None` unless there is a step for every sibling.
    pub(super) fn take(steps: &[Step], stored: &mut [State], now: Micros) -> Option<Self> {
        if runs(steps).any(|run| run.len() < SIBLINGS) {
            return None;
        }
        let mut places = vec![None; steps.len()];
        runs(steps).for_each(|run| find(steps, stored, run, &mut places));
        // A ban stays in the first counter, whichever state a take moves there.
        let is_moved = |&first: &usize| {
            steps[first].take().is_some() && places[first] != Some(Place::Counter(first))
        };
        let bans: Vec<_> = (runs(steps).map(|run| run.start).filter(is_moved))
            .filter_map(|first| Some((first, stored[first].take_ban()?)))
            .collect();
        let mut states = vec![State::default(); steps.len()];
        for (state, place) in zip(&mut states, &places) {
            if let &Some(Place::Shelf(at)) = place {
                *state = stored[at].shelved.take().map(|it| *it).unwrap_or_default();
            }
        }
        for (state, place) in zip(&mut states, &places) {
            if let &Some(Place::Counter(at)) = place {
                *state = mem::take(&mut stored[at]);
            }
        }
        for (first, until) in bans.into_iter().filter(|it| it.1 > now) {
            if states[first].is_vacant() {
                states[first].advance(now);
            }
            states[first].ban(until, now);
        }
        Some(Self { states, places })
    }

    /// Puts the states back in `stored`. A take carries the key's current quotas, so its states are
    /// stored in the order of those quotas. Any other step may come from an outdated tier, so each
    /// state goes back where it was.
    pub(super) fn put_back(mut self, steps: &[Step], stored: &mut [State], now: Micros) {
        for run in runs(steps) {
            let (states, places) = (&mut self.states[run.clone()], &self.places[run.clone()]);
            if steps[run.start].take().is_some() {
                put_in_order(
                    &mut states[..places.iter().flatten().count()],
                    &mut stored[run],
                    now,
                );
                continue;
            }
            for (state, place) in zip(&mut *states, places) {
                if let &Some(Place::Counter(at)) = place {
                    stored[at] = mem::take(state);
                }
            }
            for (state, place) in zip(states, places) {
                if let &Some(Place::Shelf(at)) = place
                    && stored[at].can_shelve(state)
                {
                    stored[at].shelved = Some(Box::new(mem::take(state)));
                }
            }
        }
    }
}

/// Chooses which counter or shelf each step of `run` takes its state from. No two steps get the same one.
fn find(steps: &[Step], stored: &[State], run: Range<usize>, places: &mut [Option<Place>]) {
    let wanted = || run.clone().filter(|&at| needs_its_period(&steps[at]));
    let own_first = |own: usize| [own].into_iter().chain(run.clone());
    let is_free = |places: &[Option<Place>], at| !places.contains(&Some(Place::Counter(at)));

    for own in wanted() {
        let holds_it = |&at: &usize| {
            let state = &stored[at];
            state.quota.period == steps[own].quota.period
                && !state.is_vacant()
                && is_free(places, at)
        };
        places[own] = own_first(own).find(holds_it).map(Place::Counter);
    }
    for own in wanted() {
        let shelves_it = |&at: &usize| {
            (stored[at].shelved.as_ref())
                .is_some_and(|it| it.quota.period == steps[own].quota.period)
        };
        // If no step has claimed the state that holds the shelf, the key is returning from a
        // shorter period. Take the whole counter, and `State::adopt` merges the two counts.
        let place = |at| match steps[own].take().is_some() && is_free(places, at) {
            true => Place::Counter(at),
            false => Place::Shelf(at),
        };
        places[own] = places[own].or(run.clone().find(shelves_it).map(place));
    }
    // Any other step gets an unclaimed counter. So a new quota gets an empty counter, and a quota
    // whose period has changed gets its old count.
    for own in wanted() {
        let free = own_first(own).find(|&at| is_free(places, at));
        places[own] = places[own].or(free.map(Place::Counter));
    }
}

/// Stores a tier's `states` at the start of `counters`. Any other state in `counters` that still
/// counts is shelved, or moved to a free counter.
fn put_in_order(states: &mut [State], counters: &mut [State], now: Micros) {
    let mut spares = Vec::new();
    for mut state in counters.iter_mut().map(mem::take) {
        spares.extend(state.shelved.take().map(|it| *it));
        spares.push(state);
    }
    let is_in_use = |period| states.iter().any(|it| it.quota.period == period);
    spares.retain(|it| it.needed_until() > now && !is_in_use(it.quota.period));
    spares.sort_by_key(|it| Reverse((it.needed_until(), it.quota.period)));

    let shortest = states.last().map_or(0, |it| it.quota.period);
    let mut free = states.len()..counters.len();
    for spare in spares {
        if let Some(host) = states.iter_mut().find(|it| it.can_shelve(&spare)) {
            host.shelved = Some(Box::new(spare));
            continue;
        }
        // Put a shorter quota's state right after the tier's, where that quota will look if it
        // comes back. A longer quota that comes back shifts the others, and so searches all the
        // counters. Its state goes at the far end, where no new quota will mistake it for its own.
        let at = match spare.quota.period < shortest {
            true => free.next(),
            false => free.next_back(),
        };
        if let Some(at) = at {
            counters[at] = spare;
        }
    }
    counters[..states.len()].swap_with_slice(states);
}
