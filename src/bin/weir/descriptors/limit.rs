//! What a descriptor allows.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use tower_weir::{__sidecar::Counters, Error, Handle, Quota};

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

/// A quota, and how Envoy is told of its period.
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
}

pub(crate) struct Limit {
    /// `None` if it is unlimited.
    pub(crate) rate: Option<Rate>,
    /// It may be empty.
    pub(crate) name: String,
    pub(crate) replaces: Vec<String>,
    pub(crate) mode: Mode,
    pub(crate) charges_refusals: bool,
    pub(crate) label: Arc<Label>,
}

/// What being over a limit does to the request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Refuses,
    /// It is refused if it is over all of its limits in this mode.
    Quota,
    Shadow,
}

/// What limits are called in metrics, refusals and the store. It never holds a descriptor's value.
pub(crate) struct Label {
    pub(crate) text: String,
    counters: OnceLock<Result<Counters, Error>>,
}

impl Label {
    /// A rule's name has at most 64 printable characters. Labels that come out alike still count apart, as
    /// the domain and every entry are in the key.
    pub(super) fn new(text: &str) -> Arc<Self> {
        let printable = text
            .chars()
            .map(|char| if matches!(char, ' '..='~') { char } else { '_' });
        Arc::new(Self {
            text: printable.take(64).collect(),
            counters: OnceLock::new(),
        })
    }

    pub(crate) fn counters(&self, handle: &Handle) -> Result<&Counters, &Error> {
        self.counters
            .get_or_init(|| Counters::new(handle, &self.text))
            .as_ref()
    }
}
