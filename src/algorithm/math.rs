//! Exact integer arithmetic that the meters share.

use super::Charged;
use crate::time::{HORIZON, Micros};

#[inline]
pub(super) fn product(a: u64, b: u64) -> u128 {
    u128::from(a) * u128::from(b)
}

/// `ceil(n / d)`, cut to [`HORIZON`]. Dividing by 0 gives the horizon.
#[inline]
pub(super) fn div_ceil(n: u128, d: u64) -> u64 {
    match u64::try_from(n) {
        // One instruction, where the wide form is a library call.
        Ok(n) => n.over(d),
        Err(_) if d == 0 => HORIZON,
        Err(_) => n.div_ceil(d.into()).min(HORIZON.into()) as u64,
    }
}

/// A product of two numbers, which stops at its greatest value. In 128 bits nothing reaches that.
/// In 64, a result is exact unless it is that value.
pub(crate) trait Product: Copy + Ord + From<u64> {
    fn of(a: u64, b: u64) -> Self;
    fn plus(self, other: Self) -> Self;
    /// Stops at 0.
    fn minus(self, other: Self) -> Self;
    /// As [`div_ceil`].
    fn over(self, d: u64) -> u64;
}

macro_rules! products {
    ($($type:ty: |$n:ident, $d:ident| $over:expr;)+) => {$(
        impl Product for $type {
            #[inline]
            fn of(a: u64, b: u64) -> Self {
                Self::from(a).saturating_mul(b.into())
            }

            #[inline]
            fn plus(self, other: Self) -> Self {
                self.saturating_add(other)
            }

            #[inline]
            fn minus(self, other: Self) -> Self {
                self.saturating_sub(other)
            }

            #[inline]
            fn over(self, $d: u64) -> u64 {
                let $n = self;
                $over
            }
        }
    )+};
}

products! {
    u64: |n, d| if d == 0 { HORIZON } else { n.div_ceil(d).min(HORIZON) };
    u128: |n, d| div_ceil(n, d);
}

/// The start of the epoch-aligned window that holds `at`.
#[inline]
pub(super) fn window_start(at: Micros, period: Micros) -> Micros {
    at - at % period
}

/// Whether `at` is in the window after the one that holds `front`.
#[inline]
pub(super) fn is_next_window(front: Micros, at: Micros, period: Micros) -> bool {
    window_start(at, period) == window_start(front, period) + period
}

/// The front and the count that a window goes back to, once the booking that opened the next one is
/// cancelled. `None` for any other charge, or if the next window has begun.
pub(super) fn reopened(
    front: Micros,
    period: Micros,
    charged: Charged,
    now: Micros,
) -> Option<(Micros, u64)> {
    let start = window_start(front, period);
    let is_ahead = start > now && start == window_start(charged.at, period);
    (charged.dropped.filter(|_| is_ahead)).map(|count| (now.max(start - period), count))
}

/// Where a window's front lies after the clock steps back from `from` to `to`: in the window that
/// holds `to`, or as many windows after it as were booked.
pub(super) fn rewind_front(front: Micros, period: Micros, from: Micros, to: Micros) -> Micros {
    let booked = window_start(front, period).saturating_sub(window_start(from, period));
    if booked == 0 {
        to
    } else {
        window_start(to, period) + booked + front % period
    }
}
