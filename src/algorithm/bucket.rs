//! Token bucket, GCRA and leaky bucket: three names for one piece of arithmetic.

use super::{Charged, Meter, math::Product};
use crate::{
    Quota,
    quota::Algorithm,
    time::{HORIZON, Micros},
};

/// What has been spent and not yet come back.
///
/// The level counts in units of `1 / period` token, so a token is `period` units and each
/// microsecond drains `count` of them, with nothing to round. GCRA's arrival time is
/// `at + level / count`. Booked slots raise the level above capacity; `at` stays at the present.
///
/// The memory store runs this on a level of 64 bits, and starts again on 128 if that fills up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bucket<Level = u128> {
    pub(crate) at: Micros,
    pub(crate) level: Level,
}

/// How long `tokens` take to drain from a bucket, rounded up.
pub(crate) fn drain_time(quota: &Quota, tokens: u64) -> Micros {
    u128::of(tokens, quota.period).over(quota.count.max(1))
}

/// How many whole tokens drain from a bucket in `time`.
pub(crate) fn drained_in(quota: &Quota, time: Micros) -> u64 {
    (u128::of(time, quota.count) / u128::from(quota.period)).min(HORIZON.into()) as u64
}

impl<Level: Product> Meter for Bucket<Level> {
    #[inline]
    fn advance(&mut self, quota: &Quota, now: Micros) {
        let elapsed = now.saturating_sub(self.at);
        self.level = self.level.minus(Level::of(elapsed, quota.count));
        self.at += elapsed;
    }

    #[inline]
    fn front(&self) -> Micros {
        self.at
    }

    #[inline]
    fn spent(&self, quota: &Quota) -> u64 {
        self.level.over(quota.period)
    }

    #[inline]
    fn earliest(&self, quota: &Quota, room: u64) -> Micros {
        match self.level.minus(Level::of(room, quota.period)) {
            excess if excess == 0.into() => self.at,
            // A count of 0 drains nothing. What was spent before it is kept for one period.
            _ if quota.count == 0 => self.at + quota.period,
            excess => self.at + excess.over(quota.count),
        }
    }

    #[inline]
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64) {
        if at > self.at {
            // A bucket that is whole before `at` gains nothing more. Less than a microsecond of
            // that is only the slot being rounded up, and charging for it would slow the rate.
            let drained = Level::of(at - self.at, quota.count);
            if self.level.plus(quota.count.into()) <= drained {
                self.level = drained;
            }
        }
        self.level =
            (self.level.plus(Level::of(cost, quota.period))).min(Level::of(HORIZON, quota.period));
    }

    fn refund(&mut self, quota: &Quota, charged: Charged, cost: u64) {
        // What has drained since has been returned once already. If nothing is known of the charges
        // ahead of this one, it was the first to drain.
        let (cost, rate) = (Level::of(cost, quota.period), quota.count);
        let undrained = Level::of(charged.whole_at.saturating_sub(self.at), rate)
            .max(cost.minus(Level::of(self.at.saturating_sub(charged.at), rate)));
        self.level = self.level.minus(cost.min(undrained));
    }

    fn cancel(&mut self, quota: &Quota, charged: Charged, cost: u64, _: Micros) {
        // The next slot is always handed out after the last. While any is booked, returning an
        // earlier charge would put two requests on the last.
        let is_last = self.whole_at(quota) <= charged.whole_at;
        let none_booked = charged.at <= self.at
            && quota.algorithm != Algorithm::LeakyBucket
            && self.spent(quota) <= quota.capacity();
        if is_last || none_booked {
            self.refund(quota, charged, cost);
        }
    }

    fn credit(&mut self, quota: &Quota, cost: u64) {
        self.level = self.level.minus(Level::of(cost, quota.period));
    }

    fn rewind(&mut self, _: &Quota, _: Micros, to: Micros) {
        self.at = to;
    }
}
