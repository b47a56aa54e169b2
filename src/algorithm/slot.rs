//! Reject, delay and shed, as three readings of one answer.

use super::{Meter, math::HORIZON};
use crate::{
    Overload, Priority, Quota,
    quota::Algorithm,
    time::{Micros, NEVER},
};

/// What a request asks of one quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Take {
    /// 0 only looks.
    pub(crate) cost: u64,
    /// The tokens to leave for higher priorities.
    pub(crate) reserve: u64,
    pub(crate) max_wait: Micros,
    /// How long a refusal shuts the key out.
    pub(crate) block: Micros,
    /// The longest block or pause that the rule starts. A longer one is left over from before the
    /// rule was changed.
    pub(crate) longest_block: Micros,
    /// Whether the cost may be corrected once the request has run.
    pub(crate) refundable: bool,
    /// Whether the reserve is a tenant's, and so differs from one request to the next.
    pub(crate) is_fair: bool,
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
            refundable: false,
            is_fair: false,
        }
    }
}

impl Take {
    #[inline]
    pub(crate) fn new(cost: u64, quota: &Quota, overload: &Overload, priority: Priority) -> Self {
        let reserve = overload.reserve_for(priority, quota.capacity());
        Self {
            cost,
            reserve,
            max_wait: overload.wait_for(priority),
            ..Self::default()
        }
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
        if capacity == 0 || take.cost > capacity {
            return Self::at(NEVER);
        }
        if take.cost == 0 {
            return Self::at(now);
        }
        // Saturating shrinks the reserve, so that any priority passes an idle limiter.
        let room = (capacity - take.cost).saturating_sub(take.reserve);
        let (at, queue_opens) = if take.max_wait > 0 && quota.algorithm == Algorithm::LeakyBucket {
            // A shaper releases when it is empty. The request that left last still drains, but no
            // longer waits, which makes room for one more.
            (meter.whole_at(quota), meter.earliest(quota, room + 1))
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
