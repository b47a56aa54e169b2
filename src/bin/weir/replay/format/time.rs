//! The ways in which logs write a time.

use jiff::{
    Timestamp,
    fmt::{strtime, temporal::DateTimeParser},
    tz::Offset,
};

use crate::replay::record::{Fault, Micros};

pub(super) fn rfc3339(text: &[u8]) -> Result<Micros, Fault> {
    since_epoch(DateTimeParser::new().parse_timestamp(text))
}

/// A time with no zone.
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

/// The last time that was read, which the next line is likely to repeat.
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

    /// The same, or a [number](unix), or a date and a time in UTC.
    pub(super) fn any(&mut self, text: &[u8]) -> Result<Micros, Fault> {
        let number = str::from_utf8(text)
            .ok()
            .and_then(|it| it.parse::<f64>().ok());
        match number.filter(|it| it.is_finite()) {
            Some(number) => unix(number),
            None => self.common(text).or_else(|_| {
                // A date alone would be read as midnight.
                let time = DateTimeParser::new()
                    .parse_datetime(text)
                    .ok()
                    .filter(|_| text.contains(&b':'));
                since_epoch(Offset::UTC.to_timestamp(time.ok_or(Fault::BadTime)?))
            }),
        }
    }
}
