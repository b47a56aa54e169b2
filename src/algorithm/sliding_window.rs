//! Two counters that estimate a sliding log.

use super::{
    Charged, Meter,
    math::{div_ceil, is_next_window, product, reopened, rewind_front, window_start},
};
use crate::{Quota, time::Micros};

/// The tokens used in the window that holds `front`, and in the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SlidingWindow {
    pub(crate) front: Micros,
    pub(crate) previous: u32,
    pub(crate) current: u32,
}

impl Meter for SlidingWindow {
    #[inline]
    fn advance(&mut self, quota: &Quota, now: Micros) {
        if now > self.front {
            let start = window_start(now, quota.period);
            if start > self.front {
                self.previous = if start - self.front <= quota.period {
                    self.current
                } else {
                    0
                };
                self.current = 0;
            }
            self.front = now;
        }
    }

    #[inline]
    fn front(&self) -> Micros {
        self.front
    }

    #[inline]
    fn spent(&self, quota: &Quota) -> u64 {
        if self.previous == 0 {
            return self.current.into();
        }
        // floor(previous × overlap) is what is left after the rest, rounded up, has slid out.
        let slid_out = product(self.previous.into(), self.front % quota.period);
        u64::from(self.previous) - div_ceil(slid_out, quota.period) + u64::from(self.current)
    }

    #[inline]
    fn earliest(&self, quota: &Quota, room: u64) -> Micros {
        let (previous, current) = (u64::from(self.previous), u64::from(self.current));
        if previous + current <= room {
            return self.front;
        }
        let end = window_start(self.front, quota.period) + quota.period;
        let (sliding, room, end) = match room.checked_sub(current) {
            Some(room) => (previous, room, end),
            None => (current, room, end + quota.period),
        };
        // floor(sliding × left / period) ≤ room exactly when left < (room + 1) × period / sliding.
        let left = div_ceil(product(room + 1, quota.period), sliding) - 1;
        self.front.max(end - left)
    }

    #[inline]
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64) {
        self.advance(quota, at);
        self.current = self.current.saturating_add(cost as u32);
    }

    #[inline]
    fn dropped_by(&self, quota: &Quota, at: Micros, now: Micros) -> Option<u64> {
        // A count that has slid out is as good as none, and a store may have forgotten it.
        let start = window_start(self.front, quota.period);
        let present = Self {
            front: now.max(start),
            current: 0,
            ..*self
        };
        let previous = if present.spent(quota) == 0 {
            0
        } else {
            self.previous
        };
        is_next_window(self.front, at, quota.period).then_some(previous.into())
    }

    fn refund(&mut self, quota: &Quota, charged: Charged, cost: u64) {
        let then = window_start(charged.at, quota.period);
        let current = window_start(self.front, quota.period);
        if then == current {
            self.current = self.current.saturating_sub(cost as u32);
        } else if then + quota.period == current {
            self.previous = self.previous.saturating_sub(cost as u32);
        }
    }

    fn cancel(&mut self, quota: &Quota, charged: Charged, cost: u64, now: Micros) {
        self.refund(quota, charged, cost);
        if self.current == 0
            && let Some((front, previous)) = reopened(self.front, quota.period, charged, now)
        {
            (self.front, self.previous, self.current) = (front, previous as u32, self.previous);
        }
        // The slots that are still booked count in `current`, so the front need not stay at the last.
        self.front = now.max(window_start(self.front, quota.period));
    }

    fn credit(&mut self, _: &Quota, cost: u64) {
        self.previous = self
            .previous
            .saturating_sub((cost as u32).saturating_sub(self.current));
        self.current = self.current.saturating_sub(cost as u32);
    }

    fn rewind(&mut self, quota: &Quota, from: Micros, to: Micros) {
        self.front = rewind_front(self.front, quota.period, from, to);
    }
}
