//! What a descriptor allows.

use std::{
    iter,
    sync::{Arc, OnceLock},
    time::{Duration, SystemTime},
};

use jiff::{Timestamp, tz::TimeZone};
use tower_weir::{
    __sidecar::{Counters, Throttle},
    Error, Handle, Quota,
};

use crate::tally::Tally;

/// Numbered as in Envoy's messages.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unit {
    Second = 1,
    Minute = 2,
    Hour = 3,
    Day = 4,
    Month = 5,
    Year = 6,
    Week = 7,
}

impl Unit {
    /// A month is 30 days and a year 365, as in envoyproxy/ratelimit.
    const ALL: [(Self, &str, u64); 7] = [
        (Self::Second, "SECOND", 1),
        (Self::Minute, "MINUTE", 60),
        (Self::Hour, "HOUR", 3_600),
        (Self::Day, "DAY", 86_400),
        (Self::Month, "MONTH", 30 * 86_400),
        (Self::Year, "YEAR", 365 * 86_400),
        (Self::Week, "WEEK", 7 * 86_400),
    ];

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .find(|it| it.1.eq_ignore_ascii_case(name))
            .map(|it| it.0)
    }

    pub(crate) fn numbered(number: i32) -> Option<Self> {
        Self::ALL
            .iter()
            .map(|it| it.0)
            .find(|&unit| unit as i32 == number)
    }

    pub(crate) fn name(self) -> &'static str {
        Self::ALL[self as usize - 1].1
    }

    fn seconds(self) -> u64 {
        Self::ALL[self as usize - 1].2
    }
}

/// A quota, with its period as the unit and multiplier that Envoy's messages use.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) quota: Quota,
    pub(crate) unit: Unit,
    pub(crate) multiplier: u32,
}

impl Rate {
    /// A fixed window.
    pub(crate) fn new(count: u32, unit: Unit, multiplier: u32) -> Result<Self, Error> {
        let period = Duration::from_secs(unit.seconds() * u64::from(multiplier));
        Ok(Self {
            quota: Quota::new(count, period)?.fixed_window(),
            unit,
            multiplier,
        })
    }

    /// This rate in calendar windows, which begin at midnight in `zone`. A week begins on a Monday, and
    /// a month or a year on its first day.
    pub(super) fn on_calendar(self, zone: &str) -> Result<Self, Error> {
        const FIRST_MONDAY: Duration = Duration::from_secs(4 * 86_400);
        let (count, units) = (self.quota.count(), u64::from(self.multiplier));
        let quota = match self.unit {
            Unit::Month => format!("{count}/{units}months").parse()?,
            Unit::Year => format!("{count}/{}months", 12 * units).parse()?,
            _ => self.quota,
        };
        let mut quota = quota.time_zone(zone)?;
        if self.unit == Unit::Week {
            let monday = Timestamp::UNIX_EPOCH + FIRST_MONDAY;
            let zone = TimeZone::get(zone.trim()).unwrap_or(TimeZone::UTC);
            let midnight = zone
                .to_timestamp(TimeZone::UTC.to_datetime(monday))
                .unwrap_or(monday);
            quota = quota.resets_at(SystemTime::UNIX_EPOCH + midnight.as_duration().unsigned_abs());
        }
        Ok(Self { quota, ..self })
    }
}

pub(crate) struct Limit {
    /// `None` if it is unlimited.
    pub(crate) rate: Option<Rate>,
    /// The limit's `name` in the file, or empty if it has none.
    pub(crate) name: String,
    pub(crate) replaces: Vec<String>,
    pub(crate) mode: Mode,
    pub(crate) is_shadow: bool,
    pub(crate) charges_refusals: bool,
    pub(crate) label: Arc<Label>,
}

/// What being over a limit does to the request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Refuses,
    /// The request is refused if it is over all of its limits that are in this mode.
    Quota,
}

/// The most characters in the name of a rule.
const MAX_STORED: usize = 64;

/// The names of a limit. Limits with the same names share one label.
pub(crate) struct Label {
    /// The name used in refusals and in the store. It never holds a descriptor's value.
    stored: String,
    /// The name shown in metrics, `weir check` and `weir top`.
    pub(crate) name: String,
    /// A sentence for the status page that says what the limit allows.
    pub(crate) sentence: String,
    counters: OnceLock<Result<Counters, Error>>,
    pub(crate) tally: OnceLock<Arc<Tally>>,
    /// Throttles the warning that advises setting `charge_refusals`.
    pub(crate) warning: Throttle,
}

impl Label {
    pub(super) fn new(stored: String, name: String, sentence: String) -> Arc<Self> {
        Arc::new(Self {
            stored,
            name,
            sentence,
            counters: OnceLock::new(),
            tally: OnceLock::new(),
            warning: Throttle::new(Duration::MAX),
        })
    }

    /// Joins `parts` with dots, and truncates the result to the length of a rule's name. Limits that
    /// end up with the same name are still counted separately, since the counter's key holds the domain
    /// and every entry.
    pub(super) fn stored_name<'a>(parts: impl IntoIterator<Item = &'a str>) -> String {
        Self::join(parts, MAX_STORED)
    }

    pub(super) fn join<'a>(parts: impl IntoIterator<Item = &'a str>, most: usize) -> String {
        let chars = parts
            .into_iter()
            .flat_map(|part| iter::once('.').chain(part.chars()));
        let printable = |char| if matches!(char, ' '..='~') { char } else { '_' };
        chars.skip(1).map(printable).take(most).collect()
    }

    pub(crate) fn counters(&self, handle: &Handle) -> Result<&Counters, &Error> {
        self.counters
            .get_or_init(|| Counters::new(handle, &self.stored))
            .as_ref()
    }
}
