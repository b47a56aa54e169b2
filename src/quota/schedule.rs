//! Where the windows of a calendar quota begin.

use crate::time::{Micros, SECOND};

/// What stands for a month in a quota's period: the Gregorian calendar's average.
pub(crate) const MONTH: Micros = 2_629_746 * SECOND;

/// With the quota's period, this places its windows. It is no part of what a store keeps: a counter
/// records only when its own window ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(Rust, packed(2))]
pub(crate) struct Schedule {
    /// The start of some window, in microseconds from the Unix epoch, if `has_anchor`.
    pub(super) anchor: i64,
    /// 0 is UTC, and the others are numbers from `zone::number`.
    pub(super) zone: u16,
    pub(super) has_anchor: bool,
    pub(super) unit: Unit,
}

/// What a quota's period counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(not(feature = "calendar"), allow(dead_code))]
pub(super) enum Unit {
    /// Nothing: there is no schedule, and a window begins when it is first charged.
    #[default]
    None,
    /// Microseconds, so all windows have one length.
    Fixed,
    /// The zone's days, which a change of clocks can make longer or shorter.
    Days,
    Months,
}

impl Schedule {
    pub(crate) const NONE: Self = Self {
        anchor: 0,
        zone: 0,
        has_anchor: false,
        unit: Unit::None,
    };

    /// The start and the end of the window that holds `at`.
    #[inline(never)]
    pub(crate) fn window(self, period: Micros, at: Micros) -> (Micros, Micros) {
        #[cfg(feature = "calendar")]
        if matches!(self.unit, Unit::Days | Unit::Months)
            && let Some(window) = super::calendar::window(self, period, at)
        {
            return window;
        }
        let into = match self.offset(period) {
            Some(offset) => (at + period - offset) % period,
            // Also for a date beyond the year 9999.
            None => 0,
        };
        (at.saturating_sub(into), at + period - into)
    }

    /// For windows of one length: by how much they miss those that start at the Unix epoch.
    pub(crate) fn offset(self, period: Micros) -> Option<Micros> {
        (self.unit == Unit::Fixed).then(|| { self.anchor }.rem_euclid(period as i64) as Micros)
    }

    /// Tells schedules apart, all but once in two billion. It has 31 bits, and is never 0.
    #[inline]
    pub(crate) fn stamp(self) -> u32 {
        let rest = u64::from(self.zone) << 8 | u64::from(self.has_anchor) << 4 | self.unit as u64;
        let mix = |word: u64| (word ^ word >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((mix(mix(self.anchor as u64) ^ rest) >> 33) as u32).max(1)
    }

    /// How many months `period` stands for, if it counts them.
    pub(crate) fn months(period: Micros) -> Option<u64> {
        period.is_multiple_of(MONTH).then_some(period / MONTH)
    }
}
