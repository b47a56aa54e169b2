//! Padding a call so that it also names the [siblings](super::siblings) of its counters.

use super::{Answer, Charge, Outcome, SIBLINGS, Step, Store, Verdict};

/// Which siblings a call needs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Width {
    /// One counter for each of the request's quotas, so that those counters keep expiring together.
    Tier,
    /// Every sibling, to find states that are in the wrong counter.
    All,
}

/// Steps or charges in the order of their counters. Each gap is filled with one that only inspects.
pub(crate) struct Padded<T> {
    pub(crate) all: Vec<T>,
    /// The index in `all` of each item that the caller gave.
    places: Vec<usize>,
}

impl<T: Clone> Padded<T> {
    fn new(own: &[T], step: fn(&T) -> &Step, siblings: impl Fn(&T) -> Vec<T>) -> Self {
        let mut all = Vec::new();
        let place = |item: &T| {
            let is_sibling = |it: &T| step(it).rule_and_key() == step(item).rule_and_key();
            let first = all.iter().position(is_sibling).unwrap_or(all.len());
            if first == all.len() {
                all.extend(siblings(item));
            }
            let place = first + usize::from(step(item).index);
            all[place] = item.clone();
            place
        };
        let places = own.iter().map(place).collect();
        Self { all, places }
    }

    /// Picks the outcomes of the caller's items out of the outcomes of [`all`](Self::all).
    pub(crate) fn own(&self, outcomes: &[Outcome]) -> impl Iterator<Item = Outcome> {
        (self.places.iter()).filter_map(|&place| outcomes.get(place).copied())
    }
}

impl Padded<Step> {
    pub(super) fn steps(own: &[Step]) -> Self {
        let siblings = |step: &Step| (0..SIBLINGS as u8).map(|it| step.sibling(it)).collect();
        Self::new(own, |step| step, siblings)
    }
}

impl Padded<Charge> {
    pub(crate) fn charges(own: &[Charge], width: Width) -> Self {
        let siblings = |charge: &Charge| {
            let count = match width {
                Width::All => SIBLINGS as u8,
                Width::Tier => charge.quotas,
            };
            (0..count).map(|index| charge.sibling(index)).collect()
        };
        Self::new(own, |charge| &charge.step, siblings)
    }

    /// Reduces `verdict` to the caller's own charges.
    pub(crate) fn strip(&self, mut verdict: Verdict) -> Verdict {
        verdict.outcomes = self.own(&verdict.outcomes).collect();
        verdict.counted.clear();
        verdict
    }

    /// Sends the `own` charges to `store`, padded with whichever siblings they lack.
    pub(crate) fn apply(store: &dyn Store, own: &[Charge], width: Width) -> Answer {
        let is_whole = |tier: &[Charge]| tier.len() == usize::from(tier[0].quotas);
        if width == Width::Tier && own.chunk_by(Charge::is_sibling_of).all(is_whole) {
            return store.apply(own);
        }
        let padded = Self::charges(own, width);
        (store.apply(&padded.all))
            .then(move |result| Answer::ready(result.map(|it| padded.strip(it))))
    }
}
