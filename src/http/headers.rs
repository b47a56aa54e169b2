//! The response headers that tell a client where it stands.

use std::{
    cmp::Reverse,
    fmt::{Display, Write},
    sync::OnceLock,
};

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{Entry, RETRY_AFTER},
};

use super::field::whole_number;
use crate::{
    Decision,
    refusal::QuotaStatus,
    time::{Micros, SECOND},
};

const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");
const IETF_POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const IETF_STATUS: HeaderName = HeaderName::from_static("ratelimit");

/// Which headers tell a client where it stands. A refusal has `Retry-After` with any of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Headers {
    /// `X-RateLimit-Limit`, `X-RateLimit-Remaining`, and `X-RateLimit-Reset` in seconds from now,
    /// for the limit nearest to refusal.
    #[default]
    XRateLimit,
    /// The same, with `X-RateLimit-Reset` in Unix time.
    XRateLimitUnix,
    /// `RateLimit-Policy: "api";q=100;w=60` and `RateLimit: "api";r=50;t=30`, for every limit.
    IetfDraft11,
    /// `RateLimit-Policy: "api";q=100;w=60` and `RateLimit: "api";a=50;w=30`, for every limit.
    IetfDraft12,
    /// None.
    None,
}

impl Headers {
    /// Whether the style needs more than the quota that is nearest to refusal.
    #[inline]
    pub(crate) fn lists_every_quota(self) -> bool {
        matches!(self, Self::IetfDraft11 | Self::IetfDraft12)
    }

    /// Writes a style that describes one quota, which is whole at `whole_at`.
    #[inline]
    pub(crate) fn write_nearest(
        self,
        headers: &mut HeaderMap,
        decision: &Decision,
        whole_at: Micros,
    ) {
        let reset = match self {
            Self::XRateLimit => decision.reset_after,
            Self::XRateLimitUnix => whole_at,
            _ => return,
        };
        write_conventional(headers, decision, reset.div_ceil(SECOND));
    }

    pub(crate) fn write(self, headers: &mut HeaderMap, statuses: &[QuotaStatus]) {
        let counted = || statuses.iter().filter(|status| status.quota.is_some());
        let Some(nearest) = counted().max_by_key(|status| status.decision.tightness()) else {
            return;
        };
        match self {
            Self::IetfDraft11 => write_ietf(headers, counted(), ['r', 't']),
            Self::IetfDraft12 => write_ietf(headers, counted(), ['a', 'w']),
            _ => self.write_nearest(headers, &nearest.decision, nearest.whole_at),
        }
    }
}

/// Headers that an inner layer wrote stay, if they describe a refusal or a limit nearer to one.
fn write_conventional(headers: &mut HeaderMap, decision: &Decision, reset: u64) {
    match headers.try_entry(REMAINING) {
        Ok(Entry::Vacant(entry)) => drop(entry.try_insert(number(decision.remaining()))),
        Ok(Entry::Occupied(_)) => {
            let theirs = (
                whole_number(headers, &REMAINING).unwrap_or(u64::MAX),
                Reverse(whole_number(headers, &RESET).unwrap_or(0)),
            );
            if headers.contains_key(RETRY_AFTER) || theirs <= (decision.remaining(), Reverse(reset))
            {
                return;
            }
            set(headers, REMAINING, number(decision.remaining()));
        }
        Err(_) => return,
    }
    set(headers, LIMIT, limit(decision.limit()));
    set(headers, RESET, number(reset));
}

fn write_ietf<'a>(
    headers: &mut HeaderMap,
    counted: impl Iterator<Item = &'a QuotaStatus>,
    [left, until]: [char; 2],
) {
    const MAX_INTEGER: u64 = 999_999_999_999_999;
    // `Retry-After` must not be earlier than the times sent with it.
    let latest = whole_number(headers, &RETRY_AFTER).unwrap_or(MAX_INTEGER);
    let inner = |name| {
        headers
            .get_all(name)
            .iter()
            .filter_map(|line| line.to_str().ok())
            .collect::<Vec<_>>()
            .join(", ")
    };
    let (mut policies, mut statuses) = (inner(IETF_POLICY), inner(IETF_STATUS));

    for status in counted {
        let Some(quota) = status.quota else {
            continue;
        };
        // Names must be unique, and stacked layers may each have a rule called "default".
        let policy = status.policy();
        let names = (1..).map(|n| {
            if n == 1 {
                quoted(&policy)
            } else {
                quoted(format_args!("{policy}-{n}"))
            }
        });
        let Some(name) = names
            .take(64)
            .find(|name| !policies.contains(name.as_str()))
        else {
            continue;
        };
        // The window must be whole seconds, so the count is scaled to it.
        let window = quota.period.div_ceil(SECOND);
        let count = (u128::from(quota.count) * u128::from(window * SECOND)
            / u128::from(quota.period))
        .min(MAX_INTEGER.into());
        let (remaining, reset) = (
            status.decision.remaining,
            status.decision.reset_after.div_ceil(SECOND).min(latest),
        );
        let comma = |field: &str| if field.is_empty() { "" } else { ", " };
        // Writing to a string cannot fail.
        let _ = write!(policies, "{}{name};q={count};w={window}", comma(&policies));
        let _ = write!(
            statuses,
            "{}{name};{left}={remaining};{until}={reset}",
            comma(&statuses)
        );
    }
    for (name, field) in [(IETF_POLICY, policies), (IETF_STATUS, statuses)] {
        if let Ok(value) = field.try_into() {
            set(headers, name, value);
        }
    }
}

fn quoted(text: impl Display) -> String {
    let mut out = String::new();
    push_quoted(&mut out, text);
    out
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
fn set(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    drop(headers.try_insert(name, value));
}

/// A process has few limits, so each is formatted once, unless another has taken its place. A
/// value that is static is cloned with no reference count for threads to share.
#[inline]
fn limit(n: u64) -> HeaderValue {
    const PLACES: usize = 61;
    static KNOWN: [OnceLock<(u64, HeaderValue)>; PLACES] = [const { OnceLock::new() }; PLACES];
    match KNOWN[n as usize % PLACES]
        .get_or_init(|| (n, HeaderValue::from_static(n.to_string().leak())))
    {
        (known, value) if *known == n => value.clone(),
        _ => number(n),
    }
}

/// Most values are small, and those are slices of a static table, with no allocation.
#[inline]
pub(super) fn number(n: u64) -> HeaderValue {
    const SMALL: usize = 10_000;
    static DIGITS: &str = {
        static TABLE: [u8; 4 * SMALL] = {
            let mut table = [0; 4 * SMALL];
            let mut index = 0;
            while index < table.len() {
                table[index] = b'0' + (index / 4 / [1_000, 100, 10, 1][index % 4] % 10) as u8;
                index += 1;
            }
            table
        };
        match str::from_utf8(&TABLE) {
            Ok(digits) => digits,
            Err(_) => unreachable!(),
        }
    };
    if n >= SMALL as u64 {
        return n.into();
    }
    let end = 4 * (n as usize + 1);
    HeaderValue::from_static(&DIGITS[end - 1 - n.checked_ilog10().unwrap_or(0) as usize..end])
}
