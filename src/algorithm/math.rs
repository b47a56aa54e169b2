//! Exact integer arithmetic that the meters share.

use crate::time::Micros;

/// The longest wait or debt that is tracked, about 142 years. Added to today's date, it still fits
/// a Lua number.
pub(crate) const HORIZON: u64 = 1 << 52;

#[inline(always)]
pub(super) fn product(a: u64, b: u64) -> u128 {
    u128::from(a) * u128::from(b)
}

/// `ceil(n / d)`, cut to [`HORIZON`]. Dividing by 0 gives the horizon.
#[inline(always)]
pub(super) fn div_ceil(n: u128, d: u64) -> u64 {
    match u64::try_from(n) {
        _ if d == 0 => HORIZON,
        // One instruction, where the wide form is a library call.
        Ok(n) => n.div_ceil(d).min(HORIZON),
        Err(_) => wide_div_ceil(n, d),
    }
}

#[cold]
fn wide_div_ceil(n: u128, d: u64) -> u64 {
    n.div_ceil(d.into()).min(HORIZON.into()) as u64
}

/// The start of the epoch-aligned window that holds `at`.
#[inline(always)]
pub(super) fn window_start(at: Micros, period: Micros) -> Micros {
    at - at % period
}

/// Where the front goes back to when its window has no bookings left: the window before, or the
/// present. `None` if its window has begun.
pub(super) fn reopened_front(front: Micros, period: Micros, now: Micros) -> Option<Micros> {
    let start = window_start(front, period);
    (start > now).then(|| now.max(start - period))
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
