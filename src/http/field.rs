//! Header names and values, as settings and requests spell them.

use http::{HeaderMap, HeaderName};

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
