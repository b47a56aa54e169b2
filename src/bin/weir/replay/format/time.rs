//! The ways in which logs write a time.

use std::ops::Range;

use jiff::{
    Timestamp,
    fmt::{strtime, temporal::DateTimeParser},
    tz::Offset,
};

use crate::replay::record::{Fault, Micros, SECOND};

pub(super) fn rfc3339(text: &[u8]) -> Result<Micros, Fault> {
    since_epoch(DateTimeParser::new().parse_timestamp(text))
}

/// Parses a time that has no zone, as UTC.
pub(super) fn as_utc(pattern: &str, text: &[u8]) -> Result<Micros, Fault> {
    let time = strtime::parse(pattern, text).and_then(|it| it.to_datetime());
    since_epoch(time.and_then(|it| Offset::UTC.to_timestamp(it)))
}

/// Seconds since the epoch. Numbers too large for that are taken as milliseconds or a finer unit.
pub(super) fn unix(number: f64) -> Result<Micros, Fault> {
    let micros = match number {
        ..1e11 => number * 1e6,
        ..1e14 => number * 1e3,
        ..1e17 => number,
        _ => number / 1e3,
    };
    since_epoch(Timestamp::from_microsecond(micros.round() as i64))
}

fn since_epoch(time: Result<Timestamp, jiff::Error>) -> Result<Micros, Fault> {
    let micros = time.map_err(|_| Fault::BadTime)?.as_microsecond();
    micros.try_into().map_err(|_| Fault::BadTime)
}

/// Caches the last time that was parsed, since the next line is likely to repeat it.
#[derive(Default)]
pub(super) struct LastTime(Vec<u8>, Option<Micros>);

impl LastTime {
    /// `10/Oct/2025:13:55:36 -0700`, or RFC 3339.
    pub(super) fn common(&mut self, text: &[u8]) -> Result<Micros, Fault> {
        if self.0 != text {
            let parsed = strtime::parse("%d/%b/%Y:%H:%M:%S %z", text);
            let time = since_epoch(parsed.and_then(|time| time.to_timestamp()));
            self.1 = time.or_else(|_| rfc3339(text)).ok();
            text.clone_into(&mut self.0);
        }
        self.1.ok_or(Fault::BadTime)
    }

    /// Parses the forms that `common` takes, with or without brackets, or a [number](unix), or a date
    /// and a time. A time with no offset is read as UTC.
    pub(super) fn any(&mut self, text: &[u8]) -> Result<Micros, Fault> {
        /// The years 2001 to 2096. A number outside this range is taken to be a duration or a date
        /// written as digits, and is refused.
        const LIKELY: Range<Micros> = 1_000_000_000 * SECOND..4_000_000_000 * SECOND;
        let text = str::from_utf8(text).map_err(|_| Fault::BadTime)?;
        if let Ok(number) = text.parse() {
            return unix(number)
                .ok()
                .filter(|it| LIKELY.contains(it))
                .ok_or(Fault::BadTime);
        }
        let text = text.trim_matches(['[', ']']).as_bytes();
        self.common(text).or_else(|_| {
            let with_offset = strtime::parse("%Y-%m-%d %H:%M:%S%.f %z", text);
            since_epoch(with_offset.and_then(|it| it.to_timestamp()))
                .or_else(|_| as_utc("%Y-%m-%d %H:%M:%S%.f", text))
                .or_else(|_| as_utc("%Y-%m-%dT%H:%M:%S%.f", text))
        })
    }
}
