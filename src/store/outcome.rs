//! What a store found for one step, and which of several a client is told.

use std::cmp::Reverse;

use super::{Mark, Step};
use crate::{
    Decision, Quota,
    algorithm::{Charged, Meter, drain_time},
    rule_outcome::Trial,
    time::{Micros, NEVER},
};

/// The result for one charge. Instants are on the store's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub(crate) now: Micros,
    /// When the charge counts from.
    pub(crate) at: Micros,
    /// When this quota would accept the charge: `now` unless it refused.
    pub(crate) retry_at: Micros,
    pub(crate) whole_at: Micros,
    pub(crate) mark: Mark,
    /// See [`Charged::dropped`].
    pub(crate) dropped: Option<u64>,
    pub(crate) limit: u64,
    pub(crate) remaining: u64,
    /// It can be above the limit.
    pub(crate) spent: u64,
    pub(crate) blocked: bool,
    /// What is left of a ban, rounded up.
    pub(crate) banned_seconds: u32,
    pub(crate) keeper: Keeper,
}

/// Who has a charge, and so gets its refund.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Keeper {
    #[default]
    Store,
    /// Only the stand-in, if there is one.
    StandIn,
    /// The stand-in, and the outbox, from which it goes on to the store.
    Outbox,
}

impl Outcome {
    /// Where `meter` stands at `now`, with nothing refused or booked.
    #[inline(always)]
    pub(crate) fn of(meter: &impl Meter, quota: &Quota, now: Micros) -> Self {
        let mut spent = meter.spent(quota);
        // Nothing passes a booked slot, and a window keeps only the count of the last one that is booked.
        if meter.front() > now {
            spent = spent.max(quota.capacity());
        }
        Self {
            whole_at: meter.whole_at(quota),
            remaining: quota.capacity().saturating_sub(spent),
            spent,
            ..Self::whole(quota, now)
        }
    }

    /// A quota of which nothing is spent.
    #[inline]
    pub(crate) fn whole(quota: &Quota, now: Micros) -> Self {
        let limit = quota.capacity();
        Self {
            now,
            at: now,
            retry_at: now,
            whole_at: now,
            mark: Mark::NONE,
            dropped: None,
            limit,
            remaining: limit,
            spent: 0,
            blocked: false,
            banned_seconds: 0,
            keeper: Keeper::Store,
        }
    }

    #[inline]
    pub(crate) fn is_allowed(&self) -> bool {
        self.retry_at <= self.now
    }

    pub(crate) fn is_banned(&self) -> bool {
        self.banned_seconds > 0
    }

    /// Whether it was refused, and a later try could succeed.
    pub(crate) fn can_retry(&self) -> bool {
        !self.is_allowed() && self.retry_at != NEVER
    }

    #[inline]
    pub(crate) fn goes_now(&self) -> bool {
        self.retry_at.max(self.at) <= self.now
    }

    #[inline]
    pub(crate) fn delay(&self) -> Micros {
        self.at.saturating_sub(self.now)
    }

    pub(crate) fn longest_delay(outcomes: &[Self]) -> Micros {
        outcomes.iter().map(Self::delay).max().unwrap_or(0)
    }

    /// The delay, if all of `outcomes` allow the request.
    #[inline]
    pub(crate) fn trial(outcomes: &[Self]) -> Trial {
        (outcomes.iter().all(Self::is_allowed)).then(|| Self::longest_delay(outcomes))
    }

    pub(crate) fn charged(&self) -> Charged {
        Charged {
            at: self.at,
            whole_at: self.whole_at,
            dropped: self.dropped,
        }
    }

    /// The outcome as it would read `elapsed` later, if nothing else had changed.
    pub(crate) fn later(self, elapsed: Micros) -> Self {
        Self {
            now: self.now + elapsed,
            ..self
        }
    }

    /// The outcome as it would read if its charge had been `actual`, instead of what `step` took.
    pub(crate) fn settled(mut self, step: &Step, actual: u64) -> Self {
        let (quota, charged) = (&step.quota, step.cost());
        let change = actual.min(quota.most()).abs_diff(charged);
        let drains = if quota.algorithm.is_bucket() {
            drain_time(quota, change)
        } else {
            0
        };
        if actual > charged {
            self.spent = self.spent.saturating_add(change);
            self.remaining = self.remaining.saturating_sub(change);
            self.whole_at += drains;
        // Where requests wait, a refund may not be given back.
        } else if step.take().is_some_and(|take| take.max_wait == 0) {
            self.spent = self.spent.saturating_sub(change);
            self.remaining = (self.remaining + change).min(self.limit.saturating_sub(self.spent));
            self.whole_at = if self.spent == 0 {
                self.now
            } else {
                self.whole_at.saturating_sub(drains)
            };
        }
        self
    }

    /// The outcome for a whole quota of `capacity`, if this one is for a server's share of it in an
    /// outage. It assumes that the other servers have used as much of their shares.
    pub(crate) fn scaled_to(self, capacity: u64) -> Self {
        if self.limit == capacity || self.limit == 0 {
            return self;
        }
        let scaled = |tokens: u64| {
            let whole = u128::from(tokens) * u128::from(capacity) / u128::from(self.limit);
            u64::try_from(whole).unwrap_or(u64::MAX)
        };
        let spent = scaled(self.spent);
        Self {
            limit: capacity,
            remaining: match self.remaining {
                0 => 0,
                _ => capacity.saturating_sub(spent),
            },
            spent,
            ..self
        }
    }

    /// The outcome after its charge of `cost` has been refunded.
    #[cfg(feature = "redis")]
    pub(crate) fn undone(self, cost: u64) -> Self {
        Self {
            at: self.now,
            remaining: self.remaining.saturating_add(cost).min(self.limit),
            ..self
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

/// The decision on a request as a whole, with the figures of the quota that is nearest to refusal.
#[derive(Clone, Copy)]
pub(crate) struct Nearest {
    pub(crate) decision: Decision,
    /// When that quota is whole, since the Unix epoch.
    pub(crate) whole_at: Micros,
    /// How many more requests like this one it admits now.
    pub(crate) requests_left: u64,
}

impl Nearest {
    /// For a request that costs 1.
    #[inline]
    pub(crate) fn new(decision: Decision, whole_at: Micros) -> Self {
        Self {
            decision,
            whole_at,
            requests_left: decision.remaining,
        }
    }

    /// `steps` are what was asked. Without them, the figures are for the counters as they stand.
    #[inline]
    pub(crate) fn of(outcomes: &[Outcome], steps: &[Step]) -> Option<Self> {
        let (mut nearest, mut delay) = (None::<Self>, 0);
        for (index, outcome) in outcomes.iter().enumerate() {
            let step = steps.get(index);
            if step.is_some_and(|it| it.quota.is_cap()) {
                continue;
            }
            let mut this = Self::new(outcome.decision(), outcome.whole_at);
            if let Some(step) = step
                && let Some(take) = step.take()
                && (take.cost > 1 || take.reserve > 0 || take.max_wait > 0 || take.is_soft)
            {
                this.decision.remaining = step.usable(outcome);
                this.requests_left = match take.is_soft {
                    true => u64::MAX,
                    false => this.decision.remaining / step.cost().max(1),
                };
            }
            delay = this.decision.delay.max(delay);
            if nearest.is_none_or(|it| this.tightness() > it.tightness()) {
                nearest = Some(this);
            }
        }
        let decision = &mut nearest.as_mut()?.decision;
        decision.delay = if decision.is_allowed() { delay } else { 0 };
        nearest
    }

    /// Greater means nearer to refusal.
    #[inline]
    fn tightness(&self) -> (Micros, Reverse<u64>, Micros) {
        let Self { decision, .. } = self;
        (
            decision.retry_after,
            Reverse(self.requests_left),
            decision.reset_after,
        )
    }
}
