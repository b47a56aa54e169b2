//! Header names and values, read and written.

use std::fmt::{Display, Write};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{Error, error::Quoted};

pub(crate) fn header_name(name: &str) -> Result<HeaderName, Error> {
    name.parse().map_err(|_| {
        Error::new(format!(
            "{} is not a header name; use letters, digits and '-', as in \"x-api-key\"",
            Quoted(name)
        ))
    })
}

/// The value of a header, if it is a whole number.
pub(crate) fn whole_number(headers: &HeaderMap, name: &HeaderName) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

/// Parses a number that is not negative, and rounds any fraction up.
#[cfg(any(feature = "body-cost", feature = "config"))]
pub(crate) fn rounded_up(text: &[u8]) -> Option<u64> {
    let text = str::from_utf8(text).ok()?.trim();
    let fraction = || {
        text.parse::<f64>()
            .ok()
            .filter(|it| it.is_finite() && *it >= 0.0)
    };
    (text.parse().ok()).or_else(|| Some(fraction()?.ceil() as u64))
}

/// The cost in the header `name`. The value may come from a client, so the warning does not show it.
#[cfg(any(feature = "body-cost", feature = "config"))]
pub(crate) fn cost(headers: &HeaderMap, name: &HeaderName) -> Option<u64> {
    use crate::throttle::Throttle;
    static WARNING: Throttle = Throttle::new(std::time::Duration::from_secs(60));
    let cost = rounded_up(headers.get(name)?.as_bytes());
    if cost.is_none() && WARNING.is_due() {
        tracing::warn!(header = %name, "a cost is not a number of 0 or more, and is ignored");
    }
    cost
}

/// Appends printable ASCII as a quoted string. Structured Fields and JSON escape such text the same way.
pub(super) fn push_quoted(out: &mut String, text: impl Display) {
    out.push('"');
    let start = out.len();
    // Writing to a string cannot fail.
    let _ = write!(out, "{text}");
    if out[start..].contains('"') || out[start..].contains('\\') {
        let text = out.split_off(start);
        out.push_str(&text.replace('\\', r"\\").replace('"', r#"\""#));
    }
    out.push('"');
}

/// Sets a header, unless the map is full. `insert` would panic then, and an upstream controls how
/// full the map is.
#[inline]
pub(super) fn set(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    drop(headers.try_insert(name, value));
}
