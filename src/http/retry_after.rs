//! Reading another server's `Retry-After`.

use std::time::{Duration, SystemTime};

use http::{
    HeaderMap, StatusCode,
    header::{DATE, RETRY_AFTER},
};

/// The wait that a 429 or 503 asks for, in seconds or as a date.
///
/// A date is taken against the response's own `Date`, so that the two clocks need not agree, and
/// otherwise against `now`, the time since the Unix epoch.
pub(crate) fn asked(
    status: StatusCode,
    headers: &HeaderMap,
    now: impl FnOnce() -> Duration,
) -> Option<Duration> {
    if !matches!(
        status,
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
    ) {
        return None;
    }
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let value = text(RETRY_AFTER).filter(|value| !value.is_empty())?;
    if value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(value.parse().unwrap_or(u64::MAX)));
    }
    let date = |text| {
        httpdate::parse_http_date(text)
            .ok()?
            .duration_since(SystemTime::UNIX_EPOCH)
            .ok()
    };
    date(value)?.checked_sub(text(DATE).and_then(date).unwrap_or_else(now))
}
