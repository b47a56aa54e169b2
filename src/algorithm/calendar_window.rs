//! One counter per window, where a schedule says when windows end.

use super::{Charged, Meter};
use crate::{Quota, time::Micros};

/// The tokens used in the window that holds `front`.
///
/// It records when that window ends, so it expires, is refunded and is read with no calendar at hand.
/// Only a new window needs the quota's schedule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CalendarWindow {
    pub(crate) front: Micros,
    pub(crate) used: u64,
    /// 0 while nothing is used.
    pub(crate) ends: Micros,
    /// The stamp of the schedule that gave `ends`, or 0 if that is not known.
    pub(crate) schedule: u32,
}

impl CalendarWindow {
    /// Keeps what is used until the next edge of the quota's schedule, which may be a new one.
    #[inline]
    pub(crate) fn follow(&mut self, quota: &Quota) {
        if self.used > 0 && self.schedule != quota.schedule.stamp() {
            self.open(quota);
        }
    }

    #[inline]
    fn open(&mut self, quota: &Quota) {
        self.ends = quota.schedule.window(quota.period, self.front).1;
        self.schedule = quota.schedule.stamp();
    }

    #[inline]
    fn set_used(&mut self, used: u64) {
        self.used = used;
        if used == 0 {
            (self.ends, self.schedule) = (0, 0);
        }
    }
}

impl Meter for CalendarWindow {
    #[inline]
    fn advance(&mut self, _: &Quota, now: Micros) {
        self.front = self.front.max(now);
        if self.front >= self.ends {
            self.set_used(0);
        }
    }

    #[inline]
    fn front(&self) -> Micros {
        self.front
    }

    #[inline]
    fn spent(&self, _: &Quota) -> u64 {
        self.used
    }

    #[inline]
    fn earliest(&self, _: &Quota, room: u64) -> Micros {
        if self.used <= room {
            self.front
        } else {
            self.ends
        }
    }

    #[inline]
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64) {
        self.advance(quota, at);
        if self.used == 0 && cost > 0 {
            self.open(quota);
        }
        self.used = (self.used + cost).min(quota.most());
    }

    #[inline]
    fn dropped_by(&self, quota: &Quota, at: Micros, _now: Micros) -> Option<u64> {
        (self.used > 0 && quota.schedule.window(quota.period, at).0 == self.ends)
            .then_some(self.used)
    }

    fn refund(&mut self, quota: &Quota, charged: Charged, cost: u64) {
        if charged.whole_at == self.ends {
            self.credit(quota, cost);
        }
    }

    fn cancel(&mut self, quota: &Quota, charged: Charged, cost: u64, now: Micros) {
        let was_used = self.used > 0;
        self.refund(quota, charged, cost);
        let (start, _) = quota.schedule.window(quota.period, self.front);
        if let Some(used) = charged
            .dropped
            .filter(|_| was_used && self.used == 0 && start > now)
        {
            // This booking opened the window, so the front goes back to the one before.
            self.front = now.max(quota.schedule.window(quota.period, start - 1).0);
            (self.ends, self.schedule) = (start, 0);
            self.set_used(used);
        }
    }

    fn credit(&mut self, _: &Quota, cost: u64) {
        self.set_used(self.used.saturating_sub(cost));
    }

    fn rewind(&mut self, _: &Quota, from: Micros, to: Micros) {
        self.front = self.front.saturating_sub(from - to);
        // The next request finds the window's end again.
        self.schedule = 0;
    }
}
