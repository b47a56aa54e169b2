//! Months, billing cycles and local days.

use std::time::SystemTime;

use jiff::{Span, Timestamp, civil::DateTime};

use super::{
    Algorithm, Quota,
    schedule::{MONTH, Schedule, Unit},
    zone,
};
use crate::{
    Error,
    time::{DAY, Micros},
};

impl Quota {
    /// `count` in each calendar month, in UTC. It is a fixed window.
    ///
    /// ```
    /// # use std::time::SystemTime;
    /// use tower_weir::Quota;
    ///
    /// # let signed_up = SystemTime::now();
    /// let calendar_month = Quota::per_month(10_000);
    /// let billing_cycle = Quota::per_month(10_000).resets_at(signed_up);
    /// let local_day = Quota::per_day(500).fixed_window().time_zone("America/New_York")?;
    /// assert_eq!(calendar_month, "10_000/month".parse()?);
    /// # Ok::<(), tower_weir::Error>(())
    /// ```
    ///
    /// Its [`period`](Self::period) is the average month, 30.44 days. Choosing another algorithm
    /// afterwards makes it an ordinary quota of that period.
    pub const fn per_month(count: u32) -> Self {
        Self::per_months(count, 1)
    }

    pub(super) const fn per_months(count: u32, months: u64) -> Self {
        Self::per(count, months * MONTH).on_schedule(Schedule {
            unit: Unit::Months,
            ..Schedule::NONE
        })
    }

    /// A fixed window that resets at `instant`, and every period before and after it.
    ///
    /// A month keeps the instant's day and time, in its zone. A cycle from 31 January resets on the
    /// last day of February, and then on 31 March. If a key's date changes, what it has spent stays
    /// spent until the new date next comes.
    #[must_use]
    pub fn resets_at(self, instant: SystemTime) -> Self {
        let anchor = Timestamp::try_from(instant).unwrap_or(if instant > SystemTime::UNIX_EPOCH {
            Timestamp::MAX
        } else {
            Timestamp::MIN
        });
        self.on_schedule(Schedule {
            anchor: anchor.as_microsecond(),
            has_anchor: true,
            unit: match self.schedule.unit {
                Unit::None => Unit::Fixed,
                unit => unit,
            },
            ..self.schedule
        })
    }

    /// A fixed window that resets by the clocks of this IANA time zone: at midnight, or at the local
    /// time of [`resets_at`](Self::resets_at).
    ///
    /// A day can then have 23 or 25 hours. Where the clocks skip the time of a reset, it comes as much
    /// later as they skip; where they repeat it, it comes the first time.
    ///
    /// # Errors
    ///
    /// If the zone is not known, or the period is not whole days or months.
    pub fn time_zone(self, name: &str) -> Result<Self, Error> {
        let zone = zone::number(name.trim())?;
        if !self.can_have_zone() {
            return Err(Error::new(format!(
                "{} has no use for a time zone; give one to whole days or months, or use `resets_at`",
                self.rate()
            )));
        }
        Ok(self.on_schedule(Schedule {
            zone,
            unit: match self.schedule.unit {
                Unit::Months => Unit::Months,
                _ => Unit::Days,
            },
            ..self.schedule
        }))
    }

    const fn on_schedule(self, schedule: Schedule) -> Self {
        Self {
            schedule,
            ..self.using(Algorithm::CalendarWindow, 0)
        }
    }

    /// When a calendar window resets, in words that follow "resets".
    #[cfg(feature = "config")]
    pub(crate) fn resets(&self) -> String {
        let (schedule, period) = (self.schedule, self.period);
        let (zone, first) = (
            zone::get(schedule.zone),
            first_edge(schedule).unwrap_or_default(),
        );
        let time = if first.second() == 0 {
            "%H:%M"
        } else {
            "%H:%M:%S"
        };
        let time = format!(
            "{} {}",
            first.strftime(time),
            zone.iana_name().unwrap_or("UTC")
        );
        match (schedule.unit, first.day()) {
            (Unit::Months, day @ ..=28) if period == MONTH => {
                format!("on day {day} of each month, at {time}")
            }
            (Unit::Months, day) if period == MONTH => {
                format!("on day {day} of each month, or the last day of a shorter one, at {time}")
            }
            _ if period == DAY => format!("at {time}"),
            _ if period == 7 * DAY => format!("on {}s, at {time}", first.strftime("%A")),
            _ => format!("once a period, counted from {}, {time}", first.date()),
        }
    }
}

/// The local date and time that the other edges are counted from.
fn first_edge(schedule: Schedule) -> Option<DateTime> {
    if !schedule.has_anchor {
        return Some(jiff::civil::date(1970, 1, 1).into());
    }
    let anchor = Timestamp::from_microsecond(schedule.anchor).ok()?;
    Some(zone::get(schedule.zone).to_datetime(anchor))
}

/// The start and the end of the window that holds `at`. `None` beyond the year 9999.
pub(super) fn window(schedule: Schedule, period: Micros, at: Micros) -> Option<(Micros, Micros)> {
    let (zone, first) = (zone::get(schedule.zone), first_edge(schedule)?);
    let at = i64::try_from(at).ok()?;
    let today = zone
        .to_datetime(Timestamp::from_microsecond(at).ok()?)
        .date();
    let counts_months = schedule.unit == Unit::Months;
    let (length, since_first) = if counts_months {
        let years = i64::from(today.year()) - i64::from(first.year());
        (
            period / MONTH,
            12 * years + i64::from(today.month() - first.month()),
        )
    } else {
        (
            period / DAY,
            today.duration_since(first.date()).as_hours() / 24,
        )
    };
    // Each edge is counted from the first, so a short month does not move those after it.
    let edge = |number: i64| {
        let (span, units) = (Span::new(), number * length as i64);
        let span = if counts_months {
            span.try_months(units)
        } else {
            span.try_days(units)
        };
        let local = first.checked_add(span.ok()?).ok()?;
        Some(zone.to_timestamp(local).ok()?.as_microsecond())
    };
    let mut number = since_first.div_euclid(length as i64);
    let (mut start, mut end) = (edge(number)?, edge(number + 1)?);
    while start > at {
        number -= 1;
        (start, end) = (edge(number)?, start);
    }
    while end <= at {
        number += 1;
        (start, end) = (end, edge(number + 1)?);
    }
    Some((start.max(0) as Micros, end as Micros))
}
