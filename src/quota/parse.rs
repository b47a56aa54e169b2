//! Quotas and lengths of time, as people type them.

use std::{str::FromStr, time::Duration};

use super::Quota;
use crate::{
    Error,
    error::Quoted,
    time::{DAY, HOUR, InWords, MAX_SPAN, MINUTE, Micros, SECOND},
};

/// Reads `100/min`, `100 per minute`, `100r/m`, `10/30s`, `1,000/Hour` and `10_000/day`.
///
/// The units are `us`, `ms`, `s`, `m`, `h`, `d`, `w` and their names, in any letter case. With the
/// `calendar` feature, `month` and `year` make a calendar window, as in `10_000/month` and
/// `5/3 months`. Those take counts up to 10¹⁵, and the others up to `u32::MAX`.
impl FromStr for Quota {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        quota(text, false)
    }
}

/// With `is_window`, a count that is too large for a bucket makes a fixed window.
pub(crate) fn quota(text: &str, is_window: bool) -> Result<Quota, Error> {
    read(text, is_window).map_err(|why| Error::new(format!("bad quota {}: {why}", Quoted(text))))
}

fn read(text: &str, is_window: bool) -> Result<Quota, String> {
    let lower = text.to_ascii_lowercase();
    let (count, period) = lower
        .split_once('/')
        .or_else(|| lower.split_once("per"))
        .ok_or("write a count and a period, such as \"100/min\"")?;
    let count = ["requests", "request", "reqs", "req", "r"]
        .iter()
        .find_map(|noun| count.trim().strip_suffix(noun))
        .unwrap_or(count);
    let count = whole_number(count.trim())?;
    let window = |quota: Quota| quota.with_count(count).map_err(|error| error.to_string());
    if let Some(months) = months(period.trim())? {
        #[cfg(feature = "calendar")]
        return window(Quota::per_months(0, months));
        #[cfg(not(feature = "calendar"))]
        return Err(format!(
            "enable the `calendar` feature, or write days, such as \"{}d\"",
            30 * months
        ));
    }
    let period = length(period, Some(1))?;
    let bucket = |count| Quota::new(count, period).map_err(|error| error.to_string());
    match u32::try_from(count) {
        Ok(count) => bucket(count),
        Err(_) if is_window => window(bucket(0)?.fixed_window()),
        Err(_) => Err(Quota::NEEDS_A_WINDOW.to_owned()),
    }
}

/// `None` if the unit is neither months nor years.
fn months(text: &str) -> Result<Option<u64>, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let each = match unit {
        "mo" | "month" | "months" => 1,
        "y" | "yr" | "year" | "years" => 12,
        _ => return Ok(None),
    };
    let number = if number.is_empty() {
        1
    } else {
        whole_number(number.trim())?
    };
    match number.saturating_mul(each) {
        months @ 1..=120 => Ok(Some(months)),
        _ => Err("use 1 month to 10 years".to_owned()),
    }
}

/// Reads a length of time with its unit, such as `2s` or `500 ms`.
#[cfg(feature = "config")]
pub(crate) fn duration(text: &str) -> Result<Duration, Error> {
    length(&text.to_ascii_lowercase(), None)
        .map_err(|why| Error::new(format!("bad length of time {}: {why}", Quoted(text))))
}

/// `implied` is the number to assume before a bare unit.
fn length(text: &str, implied: Option<u64>) -> Result<Duration, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit_length(unit)?;
    let micros = match (number.trim(), implied) {
        ("", Some(number)) => number * unit,
        (number, _) => match number.split_once('.') {
            Some((whole, fraction)) => decimal(whole, fraction, unit)?,
            None => whole_number(number)?.saturating_mul(unit),
        },
    };
    if micros > MAX_SPAN {
        return Err(format!("use at most {}", InWords(MAX_SPAN)));
    }
    Ok(Duration::from_micros(micros))
}

fn decimal(whole: &str, fraction: &str, unit: Micros) -> Result<Micros, String> {
    // Three decimals after a non-zero whole part are a thousands group in much of the world.
    let most = if whole == "0" { 3 } else { 2 };
    if fraction.len() > most || !is_digits(fraction) {
        return Err("use a smaller unit instead of that fraction, such as \"1500ms\"".to_owned());
    }
    let part = (whole_number(fraction)? * unit).div_ceil(10u64.pow(fraction.len() as u32));
    Ok(whole_number(whole)?
        .saturating_mul(unit)
        .saturating_add(part))
}

fn unit_length(unit: &str) -> Result<Micros, String> {
    Ok(match unit {
        "us" | "µs" | "microsecond" | "microseconds" => 1,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7 * DAY,
        "mo" | "month" | "months" | "y" | "yr" | "year" | "years" => {
            return Err("months and years vary in length; write days, such as \"30d\"".to_owned());
        }
        "" => return Err("add a unit: ms, s, min, hour, day or week".to_owned()),
        _ => {
            return Err(format!(
                "{} is not a unit; use ms, s, min, hour, day or week",
                Quoted(unit)
            ));
        }
    })
}

/// Digits, grouped freely by `_`, or in threes by commas. `1,5` and `1.000` are refused: they mean
/// different numbers in different countries.
fn whole_number(text: &str) -> Result<u64, String> {
    let well_formed = match text.split_once(',') {
        Some((head, tail)) => {
            is_digits(head)
                && head.len() <= 3
                && !head.starts_with('0')
                && tail
                    .split(',')
                    .all(|group| group.len() == 3 && is_digits(group))
        }
        None => text.split('_').all(is_digits),
    };
    if !well_formed {
        return Err(format!(
            "{} is not a whole number; write digits, such as 1000",
            Quoted(text)
        ));
    }
    let digits = text.bytes().filter(u8::is_ascii_digit);
    Ok(digits.fold(0u64, |n, digit| {
        n.saturating_mul(10).saturating_add((digit - b'0').into())
    }))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
