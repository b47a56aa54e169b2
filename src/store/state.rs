//! What a store keeps for one key.

use std::time::Duration;

use super::Outcome;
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
        }
    }

    /// The time since the Unix epoch from which this state equals the default, and can be deleted.
    pub fn expires_at(&self) -> Duration {
        Duration::from_micros(self.whole_at())
    }

    pub(crate) fn whole_at(&self) -> Micros {
        self.meter.whole_at(&self.quota).max(self.blocked_until)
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
    }

    /// Puts an advanced state under `quota`.
    pub(crate) fn adopt(&mut self, quota: &Quota) {
        if self.quota != *quota {
            self.meter.convert(&self.quota, quota, self.seen);
            self.quota = *quota;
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
