//! The crate's unit of time.

use std::{fmt, time::Duration};

/// Microseconds: a span, or an instant counted from the Unix epoch.
///
/// This is the resolution of Redis's clock, and the finest at which today's date fits the 53 bits
/// of a Lua number. Every store uses it, so all of them make the same decisions.
pub(crate) type Micros = u64;

pub(crate) const SECOND: Micros = 1_000_000;
pub(crate) const MINUTE: Micros = 60 * SECOND;
pub(crate) const HOUR: Micros = 60 * MINUTE;
pub(crate) const DAY: Micros = 24 * HOUR;

/// The longest period, wait or block: ten years.
pub(crate) const MAX_SPAN: Micros = 3_660 * DAY;

/// The last instant a clock can show, so that adding a span to an instant cannot overflow.
pub(crate) const MAX_INSTANT: Micros = 1 << 62;

/// The instant of something that cannot happen.
pub(crate) const NEVER: Micros = Micros::MAX;

/// The longest wait or the largest debt that is tracked. As a time it is about 142 years, and added to
/// today's date it still fits a Lua number.
pub(crate) const HORIZON: u64 = 1 << 52;

/// `duration` rounded down, and cut to [`MAX_SPAN`].
#[inline]
pub(crate) fn span(duration: Duration) -> Micros {
    duration.as_micros().min(MAX_SPAN.into()) as Micros
}

/// The instant that lies `since_epoch` after the Unix epoch.
pub(crate) fn instant(since_epoch: Duration) -> Micros {
    since_epoch.as_micros().min(MAX_INSTANT.into()) as Micros
}

/// Shows a span as a count of the largest unit that divides it: `90 seconds`, `1 day`.
pub(crate) struct InWords(pub(crate) Micros);

impl InWords {
    pub(crate) fn parts(&self) -> (u64, &'static str) {
        [
            (DAY, "day"),
            (HOUR, "hour"),
            (MINUTE, "minute"),
            (SECOND, "second"),
            (1_000, "millisecond"),
        ]
        .into_iter()
        .find(|&(unit, _)| self.0 >= unit && self.0.is_multiple_of(unit))
        .map_or((self.0, "microsecond"), |(unit, name)| {
            (self.0 / unit, name)
        })
    }
}

/// Shows a wait, rounded up to its two largest units: `59 seconds`, `2 hours and 5 minutes`, `31 days`.
pub(crate) struct Roughly(pub(crate) Micros);

impl fmt::Display for Roughly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut units = [(DAY, HOUR), (HOUR, MINUTE)].into_iter();
        let (large, small) = (units.find(|&(large, _)| self.0 > large)).unwrap_or((MINUTE, SECOND));
        let wait = self.0.div_ceil(small).saturating_mul(small);
        match wait % large {
            rest if rest == 0 || rest == wait => InWords(wait).fmt(f),
            rest => write!(f, "{} and {}", InWords(wait - rest), InWords(rest)),
        }
    }
}

impl fmt::Display for InWords {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, unit) = self.parts();
        write!(f, "{count} {unit}{}", if count == 1 { "" } else { "s" })
    }
}
