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

/// A header whose value is a whole number.
pub(crate) fn whole_number(headers: &HeaderMap, name: &HeaderName) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

/// Adds printable ASCII as a string, which Structured Fields and JSON spell the same way.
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

/// `insert` panics on a full map, and an upstream chooses how full this one is.
#[inline]
pub(super) fn set(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    drop(headers.try_insert(name, value));
}
