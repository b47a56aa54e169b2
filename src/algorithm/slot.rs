//! Reject, delay and shed, as three readings of one answer.

use super::Meter;
use crate::{
    Overload, Priority, Quota,
    quota::Algorithm,
    time::{HORIZON, Micros, NEVER},
};

/// What a request asks of one quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Take {
    /// 0 only looks.
    pub(crate) cost: u64,
    /// The tokens to leave for higher priorities.
    pub(crate) reserve: u64,
    /// How far the counter may be overdrawn, by debts that are other tenants'.
    pub(crate) overdraft: u32,
    pub(crate) max_wait: Micros,
    /// How long a refusal shuts the key out.
    pub(crate) block: Micros,
    /// The longest block or pause that the rule starts. A longer one is left over from before the
    /// rule was changed.
    pub(crate) longest_block: Micros,
    /// Whether the rule obeys a provider's pauses. They are stored as blocks, but no refund lifts them.
    pub(crate) obeys_pauses: bool,
    /// Whether the cost may be corrected once the request has run.
    pub(crate) refundable: bool,
    /// Whether the reserve is a tenant's, and so differs from one request to the next.
    pub(crate) is_fair: bool,
    /// Whether it is counted even if it does not fit.
    pub(crate) is_soft: bool,
}

/// A look, which leaves any block as it is.
impl Default for Take {
    #[inline]
    fn default() -> Self {
        Self {
            cost: 0,
            reserve: 0,
            max_wait: 0,
            block: 0,
            longest_block: HORIZON,
            obeys_pauses: false,
            refundable: false,
            is_fair: false,
            is_soft: false,
            overdraft: 0,
        }
    }
}

impl Take {
    /// The `max_wait` of a request that may not wait for now, under a rule that delays. With 0, a leaky
    /// bucket would allow bursts instead of spacing requests.
    pub(crate) const NO_WAIT: Micros = 1;

    #[inline]
    pub(crate) fn new(cost: u64, quota: &Quota, overload: &Overload, priority: Priority) -> Self {
        let reserve = overload.reserve_for(priority, quota.capacity());
        Self {
            cost,
            reserve,
            max_wait: overload.wait_for(priority),
            is_soft: overload.is_soft,
            ..Self::default()
        }
    }

    /// The same, for one token.
    #[inline]
    pub(crate) fn of_one(&self) -> Self {
        Self { cost: 1, ..*self }
    }

    /// Lets it book no slot in the future. A refusal for that reason starts no block.
    pub(crate) fn forbid_waiting(&mut self) {
        if self.max_wait > Self::NO_WAIT {
            (self.max_wait, self.block) = (Self::NO_WAIT, 0);
        }
    }

    /// Whether `quota` spaces its requests evenly, instead of allowing a burst.
    #[inline(always)]
    pub(crate) fn is_shaped_by(&self, quota: &Quota) -> bool {
        self.max_wait > 0 && quota.algorithm == Algorithm::LeakyBucket
    }
}

/// Where a [`Take`] fits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    /// When the request could go.
    pub(crate) at: Micros,
    /// From when it could be accepted to wait for that.
    pub(crate) opens: Micros,
}

impl Slot {
    /// A slot that cannot be waited for.
    #[inline]
    pub(crate) fn at(at: Micros) -> Self {
        Self { at, opens: at }
    }

    #[inline(always)]
    pub(crate) fn find(
        meter: &impl Meter,
        quota: &Quota,
        take: &Take,
        now: Micros,
        blocked_until: Micros,
    ) -> Self {
        let capacity = quota.capacity();
        if take.is_soft || (take.cost == 0 && capacity > 0) {
            return Self::at(now);
        }
        if capacity == 0 || take.cost > capacity {
            return Self::at(NEVER);
        }
        // Saturating shrinks the reserve, so that any priority passes an idle limiter.
        let room = (capacity - take.cost).saturating_sub(take.reserve) + u64::from(take.overdraft);
        let (at, queue_opens) = if take.is_shaped_by(quota) {
            // A shaper releases when it is empty. The request that left last still drains, but no
            // longer waits, which makes room for one more.
            (
                meter.earliest(quota, take.overdraft.into()),
                meter.earliest(quota, room + 1),
            )
        } else {
            (meter.earliest(quota, room), 0)
        };
        let at = at.max(blocked_until);
        Self {
            at,
            opens: at.saturating_sub(take.max_wait).max(queue_opens),
        }
    }
}
