//! The algorithms, as pure functions of state, time and cost.
//!
//! Each is a [`Meter`], and answers one question: when has enough of the quota come back? Reject,
//! delay and shed are all read from that answer, in [`Slot::find`].
//!
//! `store/redis/lua` mirrors this folder file by file, and tests hold the two to the same
//! decisions.

mod any;
mod bucket;
mod calendar_window;
mod fixed_window;
mod log;
mod math;
mod sliding_window;
mod slot;

pub(crate) use self::{
    any::AnyMeter,
    bucket::{Bucket, drain_time, drained_in},
    calendar_window::CalendarWindow,
    fixed_window::FixedWindow,
    log::{Entry, Log},
    sliding_window::SlidingWindow,
    slot::{Slot, Take},
};
use crate::{Quota, quota::Algorithm, time::Micros};

/// When a charge counted from, and when it left the quota due to be whole again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Charged {
    pub(crate) at: Micros,
    pub(crate) whole_at: Micros,
    /// The count that a window let go of to book this charge in the next one.
    pub(crate) dropped: Option<u64>,
}

impl Charged {
    /// Whether this charge of `cost` counts exactly as one made at `later` would.
    pub(crate) fn holds_at(&self, quota: &Quota, cost: u64, later: Micros) -> bool {
        let window = |at| math::window_start(at, quota.period);
        match quota.algorithm {
            _ if later <= self.at => true,
            // Until then, the bucket would not have been full even without the charge.
            Algorithm::TokenBucket | Algorithm::Gcra | Algorithm::LeakyBucket => {
                later + drain_time(quota, cost) <= self.whole_at
            }
            Algorithm::FixedWindow | Algorithm::SlidingWindow => window(later) == window(self.at),
            Algorithm::CalendarWindow => later < self.whole_at,
            Algorithm::SlidingLog | Algorithm::SlidingBuckets => {
                log::expiry(quota, later) == log::expiry(quota, self.at)
            }
        }
    }
}

/// One key's spending under one quota. The default value has spent nothing.
///
/// Every method but `advance` expects a meter that has been advanced to the present.
pub(crate) trait Meter {
    /// Forgets what no longer counts at `now`. Time never moves back.
    fn advance(&mut self, quota: &Quota, now: Micros);

    /// The first instant that can still be charged: the present, or the last booked slot.
    fn front(&self) -> Micros;

    /// The tokens that count at the front, rounded up.
    fn spent(&self, quota: &Quota) -> u64;

    /// The first instant, from the front on, at which at most `room` tokens count.
    fn earliest(&self, quota: &Quota, room: u64) -> Micros;

    /// Counts `cost` from `at`, which is not before the front. Here and below, a cost is no more than
    /// [`Quota::most`].
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64);

    /// The count that a charge at `at`, which is after the front, would make it forget.
    #[inline]
    fn dropped_by(&self, _quota: &Quota, _at: Micros, _now: Micros) -> Option<u64> {
        None
    }

    /// Takes back as much of a charge as still counts.
    fn refund(&mut self, quota: &Quota, charged: Charged, cost: u64);

    /// Takes back a booked slot that will not be used, if that cannot break the limit.
    fn cancel(&mut self, quota: &Quota, charged: Charged, cost: u64, _now: Micros) {
        self.refund(quota, charged, cost);
    }

    /// Takes back up to `cost` of whatever counts, the latest first.
    fn credit(&mut self, quota: &Quota, cost: u64);

    /// Follows a clock that stepped back from `from` to `to`, keeping what is spent.
    fn rewind(&mut self, quota: &Quota, from: Micros, to: Micros);

    /// When nothing counts any more.
    #[inline]
    fn whole_at(&self, quota: &Quota) -> Micros {
        self.earliest(quota, 0)
    }
}
