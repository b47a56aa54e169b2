//! What a store found.

use smallvec::{SmallVec, smallvec};

use crate::{
    Decision, Quota,
    algorithm::{Meter, Receipt},
    time::{Micros, NEVER},
};

/// The result of one atomic step, made by [`settle`](super::settle).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// One for each charge, in order.
    pub(crate) outcomes: SmallVec<[Outcome; 4]>,
    pub(crate) source: Source,
}

/// Who decided.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Source {
    #[default]
    Store,
    /// The store, from a lease or a refusal that it remembers. That says nothing of its health.
    #[cfg(feature = "redis")]
    Recalled,
    /// The memory limiter that stands in for a failed store.
    Local,
    /// No one: the store failed, and the policy is to admit.
    Open,
}

impl Verdict {
    pub(crate) fn new(outcomes: impl IntoIterator<Item = Outcome>) -> Self {
        Self {
            outcomes: outcomes.into_iter().collect(),
            source: Source::Store,
        }
    }

    /// Room for `count` outcomes.
    pub(crate) fn blank(count: usize) -> Self {
        Self {
            outcomes: smallvec![Outcome::default(); count],
            source: Source::Store,
        }
    }

    #[cfg(feature = "redis")]
    pub(crate) fn recalled(self) -> Self {
        Self {
            source: Source::Recalled,
            ..self
        }
    }

    pub(crate) fn is_allowed(&self) -> bool {
        self.outcomes.iter().all(Outcome::is_allowed)
    }

    /// The decision on the request as a whole.
    pub(crate) fn decision(&self) -> Option<Decision> {
        Outcome::nearest(&self.outcomes).map(|(decision, _)| decision)
    }
}

/// The result for one charge. Instants are on the store's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub(crate) now: Micros,
    /// When the charge counts from.
    pub(crate) at: Micros,
    /// When this quota would accept the charge: `now` unless it refused.
    pub(crate) retry_at: Micros,
    pub(crate) whole_at: Micros,
    pub(crate) limit: u32,
    pub(crate) remaining: u32,
    pub(crate) blocked: bool,
}

impl Outcome {
    /// Where `meter` stands at `now`, with nothing refused or booked.
    #[inline]
    pub(crate) fn of(meter: &impl Meter, quota: &Quota, now: Micros) -> Self {
        Self {
            whole_at: meter.whole_at(quota),
            remaining: meter.remaining(quota, now),
            ..Self::whole(quota, now)
        }
    }

    /// A quota of which nothing is spent.
    #[inline]
    pub(crate) fn whole(quota: &Quota, now: Micros) -> Self {
        let limit = quota.capacity() as u32;
        Self {
            now,
            at: now,
            retry_at: now,
            whole_at: now,
            limit,
            remaining: limit,
            blocked: false,
        }
    }

    #[inline]
    pub(crate) fn is_allowed(&self) -> bool {
        self.retry_at <= self.now
    }

    #[inline]
    pub(crate) fn goes_now(&self) -> bool {
        self.retry_at.max(self.at) <= self.now
    }

    #[inline]
    pub(crate) fn delay(&self) -> Micros {
        self.at.saturating_sub(self.now)
    }

    /// The decision on a request with these outcomes, and when the quota that it describes is whole.
    /// That quota is the one nearest to refusal.
    #[inline]
    pub(crate) fn nearest(outcomes: &[Self]) -> Option<(Decision, Micros)> {
        let (first, others) = outcomes.split_first()?;
        let (mut nearest, mut whole_at, mut delay) =
            (first.decision(), first.whole_at, first.delay());
        for other in others {
            delay = delay.max(other.delay());
            if other.decision().tightness() > nearest.tightness() {
                (nearest, whole_at) = (other.decision(), other.whole_at);
            }
        }
        nearest.delay = if nearest.is_allowed() { delay } else { 0 };
        Some((nearest, whole_at))
    }

    /// The outcome as it would read `elapsed` later, if nothing else had changed.
    #[cfg(feature = "redis")]
    pub(crate) fn later(self, elapsed: Micros) -> Self {
        Self {
            now: self.now + elapsed,
            ..self
        }
    }

    /// The outcome after its charge of `cost` has been refunded.
    #[cfg(feature = "redis")]
    pub(crate) fn undone(self, cost: u32) -> Self {
        Self {
            at: self.now,
            remaining: self.remaining.saturating_add(cost).min(self.limit),
            ..self
        }
    }

    pub(crate) fn receipt(&self) -> Receipt {
        Receipt {
            at: self.at,
            whole_at: self.whole_at,
        }
    }

    #[inline]
    pub(crate) fn decision(&self) -> Decision {
        Decision {
            retry_after: match self.retry_at {
                NEVER => NEVER,
                at => at.saturating_sub(self.now),
            },
            reset_after: self.whole_at.saturating_sub(self.now),
            delay: self.delay(),
            limit: self.limit,
            remaining: self.remaining,
        }
    }
}
