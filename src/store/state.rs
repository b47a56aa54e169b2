//! What a store keeps for one key.

use std::time::Duration;

use super::{Outcome, take::Counter};
use crate::{
    Quota,
    algorithm::{AnyMeter, Meter},
    time::{Micros, SECOND},
};

/// What a store keeps for one counter and key. The default is a key that has spent nothing.
///
/// It records the quota it was counted under, which is what lets the quota change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    pub(crate) quota: Quota,
    pub(crate) meter: AnyMeter,
    /// The latest clock reading.
    pub(crate) seen: Micros,
    pub(crate) blocked_until: Micros,
    /// What was spent under a longer period than the present one, for as long as it would count.
    /// Without it, a moment under a quota per second would refill a quota per day.
    pub(crate) shelved: Option<Box<Self>>,
}

impl Default for State {
    fn default() -> Self {
        Self::new(&Quota::per_second(1))
    }
}

impl State {
    pub(crate) fn new(quota: &Quota) -> Self {
        Self {
            quota: *quota,
            meter: AnyMeter::new(quota),
            seen: 0,
            blocked_until: 0,
            shelved: None,
        }
    }

    /// The time since the Unix epoch from which this state equals the default, and can be deleted.
    pub fn expires_at(&self) -> Duration {
        Duration::from_micros(self.needed_until())
    }

    pub(crate) fn needed_until(&self) -> Micros {
        let shelved = self.shelved.as_ref().map_or(0, |state| state.whole_at());
        self.whole_at().max(shelved)
    }

    fn whole_at(&self) -> Micros {
        self.meter.whole_at(&self.quota).max(self.blocked_until)
    }

    /// Whether an advanced state holds anything that was counted under `period`.
    pub(crate) fn counts_under(&self, period: Micros) -> bool {
        let counts = |state: &Self| state.quota.period == period && state.whole_at() > state.seen;
        counts(self) || self.shelved.as_deref().is_some_and(counts)
    }

    /// The time to use when the clock shows `now`.
    ///
    /// A small step back is jitter: time stands still until the clock catches up, so no token is
    /// made twice. A larger one would lock the key out, so [`advance`](Self::advance) follows it.
    pub(crate) fn steady(&self, now: Micros) -> Micros {
        if self.seen.saturating_sub(now) <= self.quota.period.min(SECOND) {
            now.max(self.seen)
        } else {
            now
        }
    }

    /// Brings the state to `now`.
    pub(crate) fn advance(&mut self, now: Micros) {
        if now < self.seen {
            self.meter.rewind(&self.quota, self.seen, now);
            self.blocked_until = self.blocked_until.saturating_sub(self.seen - now);
        }
        self.seen = now;
        self.meter.advance(&self.quota, now);
        self.shelved.take_if(|shelved| {
            shelved.advance(now);
            shelved.whole_at() <= now
        });
    }

    /// Puts an advanced state under `quota`.
    pub(crate) fn adopt(&mut self, quota: &Quota) {
        if self.quota == *quota {
            return;
        }
        let shortens = quota.period < self.quota.period;
        if shortens && self.shelved.is_none() && self.meter.whole_at(&self.quota) > self.seen {
            self.shelved = Some(Box::new(Self {
                blocked_until: 0,
                ..self.clone()
            }));
        }
        self.meter.convert(&self.quota, quota, self.seen);
        self.quota = *quota;
        if let Some(mut shelved) = (self.shelved).take_if(|it| it.quota.period <= quota.period) {
            // The present count began as a part of the shelved one, so the two must not be added.
            shelved.adopt(quota);
            if shelved.meter.spent(quota) > self.meter.spent(quota) {
                self.meter = shelved.meter;
            }
        }
    }

    /// Where an advanced state stands under `quota`, without adopting it.
    pub(crate) fn outcome(&self, quota: &Quota) -> Outcome {
        if self.quota != *quota {
            let mut copy = self.clone();
            copy.adopt(quota);
            return copy.outcome(quota);
        }
        let outcome = Outcome::of(&self.meter, quota, self.seen);
        if self.blocked_until <= self.seen {
            return outcome;
        }
        Outcome {
            blocked: true,
            remaining: 0,
            whole_at: self.whole_at(),
            ..outcome
        }
    }
}

impl Counter for State {
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u32) {
        self.meter.charge(quota, at, cost);
    }

    fn blocked_until(&mut self) -> &mut Micros {
        &mut self.blocked_until
    }

    fn outcome(&self, quota: &Quota, _: Micros) -> Outcome {
        self.outcome(quota)
    }
}
