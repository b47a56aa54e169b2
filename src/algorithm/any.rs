//! A meter whose algorithm is chosen at run time, and the move from one quota to another.

use std::mem;

use super::{Bucket, CalendarWindow, Charged, FixedWindow, Log, Meter, SlidingWindow};
use crate::{Quota, quota::Algorithm, time::Micros};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum AnyMeter {
    Bucket(Bucket),
    FixedWindow(FixedWindow),
    SlidingWindow(SlidingWindow),
    Log(Log),
    CalendarWindow(CalendarWindow),
}

impl AnyMeter {
    pub(crate) fn new(quota: &Quota) -> Self {
        match quota.algorithm {
            Algorithm::TokenBucket | Algorithm::Gcra | Algorithm::LeakyBucket => {
                Self::Bucket(Bucket::default())
            }
            Algorithm::FixedWindow => Self::FixedWindow(FixedWindow::default()),
            Algorithm::SlidingWindow => Self::SlidingWindow(SlidingWindow::default()),
            Algorithm::CalendarWindow => Self::CalendarWindow(CalendarWindow::default()),
            Algorithm::SlidingLog | Algorithm::SlidingBuckets => Self::Log(Log::default()),
        }
    }

    /// An instant after which nothing has been spent, for a meter that has not been advanced since
    /// it was last changed.
    pub(crate) fn last_spent(&self) -> Micros {
        match self {
            Self::Log(log) => log.entries.back().map_or(0, |last| last.at),
            // In memory it keeps the end of its window instead. Assuming the worst would refuse a
            // client for what it spent weeks ago.
            Self::CalendarWindow(_) => 0,
            meter => meter.front(),
        }
    }

    /// Moves a meter that is up to date under `old` to `new`. What is spent stays spent.
    pub(crate) fn convert(&mut self, old: &Quota, new: &Quota, last_spent: Micros, now: Micros) {
        let mut fresh = Self::new(new);
        let same_period = old.period == new.period;
        // A log knows when each token was spent, so it reads right under any period.
        let reads_right = mem::discriminant(self) == mem::discriminant(&fresh)
            && (same_period || new.algorithm.keeps_entries());
        if !reads_right {
            // A day's spending would take far longer than a minute to pay off at a minute's quota,
            // so across periods at most the new capacity carries over.
            let most = if same_period {
                new.most()
            } else {
                new.capacity()
            };
            // A shorter period has been forgetting it since it was spent.
            let both_on_calendar =
                new.algorithm == Algorithm::CalendarWindow && old.algorithm == new.algorithm;
            let since = if new.period < old.period && self.front() <= now && !both_on_calendar {
                last_spent.min(now)
            } else {
                self.front()
            };
            fresh.advance(new, since.min(now));
            fresh.charge(new, since, self.spent(old).min(most));
            *self = fresh;
        }
        self.advance(new, now);
    }
}

macro_rules! forward {
    ($meter:expr, $method:ident($($argument:expr),*)) => {
        match $meter {
            AnyMeter::Bucket(meter) => meter.$method($($argument),*),
            AnyMeter::FixedWindow(meter) => meter.$method($($argument),*),
            AnyMeter::SlidingWindow(meter) => meter.$method($($argument),*),
            AnyMeter::Log(meter) => meter.$method($($argument),*),
            AnyMeter::CalendarWindow(meter) => meter.$method($($argument),*),
        }
    };
}

impl Meter for AnyMeter {
    #[inline]
    fn advance(&mut self, quota: &Quota, now: Micros) {
        forward!(self, advance(quota, now));
    }

    #[inline]
    fn front(&self) -> Micros {
        forward!(self, front())
    }

    #[inline]
    fn spent(&self, quota: &Quota) -> u64 {
        forward!(self, spent(quota))
    }

    #[inline]
    fn earliest(&self, quota: &Quota, room: u64) -> Micros {
        forward!(self, earliest(quota, room))
    }

    #[inline]
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64) {
        forward!(self, charge(quota, at, cost));
    }

    fn dropped_by(&self, quota: &Quota, at: Micros, now: Micros) -> Option<u64> {
        forward!(self, dropped_by(quota, at, now))
    }

    fn refund(&mut self, quota: &Quota, charged: Charged, cost: u64) {
        forward!(self, refund(quota, charged, cost));
    }

    fn cancel(&mut self, quota: &Quota, charged: Charged, cost: u64, now: Micros) {
        forward!(self, cancel(quota, charged, cost, now));
    }

    fn credit(&mut self, quota: &Quota, cost: u64) {
        forward!(self, credit(quota, cost));
    }

    fn rewind(&mut self, quota: &Quota, from: Micros, to: Micros) {
        forward!(self, rewind(quota, from, to));
    }
}
