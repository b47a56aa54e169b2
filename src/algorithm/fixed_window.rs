//! One counter per epoch-aligned window.

use super::{
    Charged, Meter,
    math::{is_next_window, reopened, rewind_front, window_start},
};
use crate::{Quota, time::Micros};

/// The tokens used in the window that holds `front`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FixedWindow {
    pub(crate) front: Micros,
    pub(crate) used: u64,
}

impl Meter for FixedWindow {
    #[inline]
    fn advance(&mut self, quota: &Quota, now: Micros) {
        if now > self.front {
            if window_start(now, quota.period) > self.front {
                self.used = 0;
            }
            self.front = now;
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
    fn earliest(&self, quota: &Quota, room: u64) -> Micros {
        if self.used <= room {
            self.front
        } else {
            window_start(self.front, quota.period) + quota.period
        }
    }

    #[inline]
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64) {
        self.advance(quota, at);
        self.used = (self.used + cost).min(quota.most());
    }

    #[inline]
    fn dropped_by(&self, quota: &Quota, at: Micros, _now: Micros) -> Option<u64> {
        is_next_window(self.front, at, quota.period).then_some(self.used)
    }

    fn refund(&mut self, quota: &Quota, charged: Charged, cost: u64) {
        if window_start(charged.at, quota.period) == window_start(self.front, quota.period) {
            self.credit(quota, cost);
        }
    }

    fn cancel(&mut self, quota: &Quota, charged: Charged, cost: u64, now: Micros) {
        self.refund(quota, charged, cost);
        if self.used == 0
            && let Some((front, used)) = reopened(self.front, quota.period, charged, now)
        {
            *self = Self { front, used };
        }
    }

    fn credit(&mut self, _: &Quota, cost: u64) {
        self.used = self.used.saturating_sub(cost);
    }

    fn rewind(&mut self, quota: &Quota, from: Micros, to: Micros) {
        self.front = rewind_front(self.front, quota.period, from, to);
    }
}
