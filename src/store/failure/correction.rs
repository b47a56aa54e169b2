//! A queued change to one key's counters under one rule.

use std::iter::zip;

use crate::{
    Quota,
    algorithm::{AnyMeter, Meter, drained_in},
    quota::Algorithm,
    store::{Action, Charge, Keeper, Refund, SIBLINGS},
    time::Micros,
};

/// One call that waits to be sent. Its charges are [siblings](crate::store::SIBLINGS).
pub(super) struct Correction {
    charges: Vec<Charge>,
    /// One tally for each charge. Empty if the charges are refunds or resets, which are sent unchanged.
    tallies: Vec<Tally>,
}

/// The net amount to charge or credit to one counter.
///
/// The amount is counted by the quota's own algorithm, so whatever the quota would have forgotten
/// by now is not sent. For example, a cost from last month is not charged to this month.
struct Tally {
    quota: Quota,
    meter: AnyMeter,
    is_credit: bool,
}

impl Correction {
    /// `None` if `charges` change no count.
    pub(super) fn new(charges: &[Charge], now: Micros) -> Option<Self> {
        let is_exact = charges.iter().any(|it| match it.step.action {
            Action::Refund(refund) => refund.keeper == Keeper::Store,
            action => matches!(action, Action::Reset),
        });
        let tally = |charge: &Charge| Tally::of(charge, now);
        let correction = Self {
            charges: charges.to_vec(),
            tallies: charges.iter().filter(|_| !is_exact).map(tally).collect(),
        };
        (is_exact || correction.tokens() > 0).then_some(correction)
    }

    pub(super) fn resets(&self) -> bool {
        (self.charges.iter()).any(|it| matches!(it.step.action, Action::Reset))
    }

    /// The room that this takes in the outbox: 1 for each counter, and more for a long key.
    pub(super) fn size(&self) -> usize {
        (self
            .charges
            .iter()
            .map(|it| 1 + it.key.content().len() / 256))
        .sum()
    }

    /// The largest change that this makes to any one counter.
    pub(super) fn tokens(&self) -> u64 {
        match self.tallies.iter().map(Tally::tokens).max() {
            Some(tokens) => tokens,
            None => Charge::tokens(&self.charges),
        }
    }

    /// Forgets what no longer counts at `now`. Returns false if nothing is left to send.
    pub(super) fn advance(&mut self, now: Micros) -> bool {
        (self.tallies.iter_mut()).for_each(|it| it.meter.advance(&it.quota, now));
        self.resets() || self.tokens() > 0
    }

    /// Whether sending this could still change a count, assuming that the store's clock also shows `now`.
    pub(super) fn is_live(&mut self, now: Micros) -> bool {
        let is_over = |it: &Charge| refund_in(it).is_some_and(|it| it.charged.whole_at <= now);
        self.advance(now) && !(self.tallies.is_empty() && self.charges.iter().all(is_over))
    }

    pub(super) fn to_charges(&self) -> Vec<Charge> {
        let mut charges = self.charges.clone();
        for (charge, tally) in zip(&mut charges, &self.tallies) {
            charge.step.action = match tally.tokens() {
                tokens @ 1.. if !tally.is_credit => Action::WriteBack(tokens),
                tokens => Action::Credit(tokens),
            };
        }
        charges
    }

    /// A charge that goes to the same servers as this correction, and changes nothing. It inspects
    /// the key's last counter, because a store that saves every state it reads would rewrite the
    /// first counter with an expiry that ignores its siblings.
    pub(super) fn probe(&self) -> Charge {
        self.charges[0].sibling(SIBLINGS as u8 - 1)
    }

    /// Merges a `later` correction into this one, if one call can do the work of both. Returns
    /// whether it did.
    pub(super) fn absorb(&mut self, later: &Self, now: Micros) -> bool {
        let place = |other: &Charge| {
            let counter = |it: &Charge| (it.step.index, it.step.quota);
            (self.charges.iter()).position(|own| counter(own) == counter(other))
        };
        let Some(places) = later.charges.iter().map(place).collect::<Option<Vec<_>>>() else {
            return false;
        };
        if !self.tallies.is_empty() && !later.tallies.is_empty() {
            zip(places, &later.tallies).for_each(|(at, it)| self.tallies[at].absorb(it, now));
            return true;
        }
        let sum = |(&at, other): (&usize, &Charge)| {
            let (own, quota) = (refund_in(&self.charges[at])?, &other.step.quota);
            sum_of_refunds(own, refund_in(other)?, quota)
        };
        let sums: Option<Vec<_>> = zip(&places, &later.charges).map(sum).collect();
        let Some(sums) = sums.filter(|_| self.tallies.is_empty() && later.tallies.is_empty())
        else {
            return false;
        };
        zip(places, sums).for_each(|(at, sum)| self.charges[at].step.action = Action::Refund(sum));
        true
    }
}

fn refund_in(charge: &Charge) -> Option<&Refund> {
    match &charge.step.action {
        Action::Refund(refund) => Some(refund),
        _ => None,
    }
}

/// Merges two refunds, if one refund can replace them without giving back more than they would.
fn sum_of_refunds(a: &Refund, b: &Refund, quota: &Quota) -> Option<Refund> {
    let (first, second) = if a.charged.at <= b.charged.at {
        (a, b)
    } else {
        (b, a)
    };
    // A bucket gives back the sum, less what has drained since the first.
    let count_alike =
        quota.algorithm.is_bucket() || first.charged.holds_at(quota, 0, second.charged.at);
    // These cannot be merged: a log finds each charge by its time, and a booked slot is refunded
    // only if it is the last.
    let needs_each = quota.algorithm.keeps_entries()
        || (a.others_may_wait && quota.algorithm.is_bucket())
        || a.charged.dropped.or(b.charged.dropped).is_some();
    (count_alike && !needs_each).then_some(Refund {
        cost: first
            .cost
            .checked_add(second.cost)
            .filter(|&sum| sum <= quota.most())?,
        ..*first
    })
}

impl Tally {
    /// A sliding log would need an entry for each charge, so it is tallied in this many sub-windows
    /// instead.
    const LOG_PARTS: u32 = 16;

    fn of(charge: &Charge, now: Micros) -> Self {
        let quota = match charge.step.quota {
            log if log.algorithm == Algorithm::SlidingLog => log.sliding_buckets(Self::LOG_PARTS),
            quota => quota,
        };
        let (at, tokens, is_credit) = match charge.step.action {
            Action::Spend(cost) | Action::WriteBack(cost) => (now, cost, false),
            Action::Credit(cost) => (now, cost, true),
            Action::Refund(refund) => (refund.charged.at.min(now), refund.cost, true),
            _ => (now, 0, false),
        };
        let (mut meter, tokens) = (AnyMeter::new(&quota), tokens.min(quota.most()));
        meter.advance(&quota, at);
        meter.charge(&quota, at, tokens);
        meter.advance(&quota, now);
        // A charge in a bucket does not drain while earlier charges are ahead of it, so more of it
        // may be left than this meter shows.
        if let Some(refund) = refund_in(charge).filter(|_| quota.algorithm.is_bucket()) {
            let undrained = drained_in(&quota, refund.charged.whole_at.saturating_sub(now));
            let more = undrained.min(tokens).saturating_sub(meter.spent(&quota));
            meter.charge(&quota, now, more);
        }
        Self {
            quota,
            meter,
            is_credit,
        }
    }

    fn tokens(&self) -> u64 {
        self.meter.spent(&self.quota).min(self.quota.most())
    }

    fn absorb(&mut self, other: &Self, now: Micros) {
        self.meter.advance(&self.quota, now);
        let mut tokens = other.tokens();
        if self.is_credit != other.is_credit {
            let cancelled = tokens.min(self.tokens());
            self.meter.credit(&self.quota, cancelled);
            tokens -= cancelled;
        }
        if tokens > 0 {
            self.is_credit = other.is_credit;
            self.meter.charge(&self.quota, self.meter.front(), tokens);
        }
    }
}
