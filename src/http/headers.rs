//! The response headers that tell a client where it stands.

use std::{cmp::Reverse, sync::OnceLock};

use http::{HeaderName, HeaderValue, Response, header::RETRY_AFTER};

use super::{
    field::{set, whole_number},
    ietf,
};
use crate::{refusal::QuotaStatus, store::Nearest, time::SECOND};

const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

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

    /// Writes a style that describes one quota.
    #[inline]
    pub(crate) fn write_nearest<B>(self, response: &mut Response<B>, nearest: &Nearest) {
        let reset = match self {
            Self::XRateLimit => nearest.decision.reset_after,
            Self::XRateLimitUnix => nearest.whole_at,
            _ => return,
        };
        write_conventional(response, nearest, reset.div_ceil(SECOND));
    }

    /// For a style that describes one quota, `statuses` must be those of a refusal.
    pub(crate) fn write<B>(self, response: &mut Response<B>, statuses: &[QuotaStatus]) {
        let counted = || statuses.iter().filter(|status| status.quota.is_some());
        let Some(worst) = counted().max_by_key(|status| status.decision.tightness()) else {
            return;
        };
        match self {
            Self::IetfDraft11 => ietf::write(response.headers_mut(), counted(), ['r', 't']),
            Self::IetfDraft12 => ietf::write(response.headers_mut(), counted(), ['a', 'w']),
            _ => self.write_nearest(response, &Nearest::new(worst.decision, worst.whole_at)),
        }
    }
}

/// Tells an outer layer that the `X-RateLimit-Remaining` of `.0` admits only `.1` more requests.
#[derive(Clone, Copy)]
struct RequestsLeft(u64, u64);

/// Headers that an inner layer wrote stay, if they describe a refusal or a limit nearer to one.
fn write_conventional<B>(response: &mut Response<B>, nearest: &Nearest, reset: u64) {
    let (remaining, left) = (nearest.decision.remaining, nearest.requests_left);
    if let Ok(Some(inner)) = response
        .headers_mut()
        .try_insert(REMAINING, number(remaining))
    {
        set(response.headers_mut(), REMAINING, inner);
        if is_nearer(response, left, reset) {
            return;
        }
        set(response.headers_mut(), REMAINING, number(remaining));
    }
    set(
        response.headers_mut(),
        LIMIT,
        limit(nearest.decision.limit()),
    );
    set(response.headers_mut(), RESET, number(reset));
    if left != remaining {
        response
            .extensions_mut()
            .insert(RequestsLeft(remaining, left));
    }
}

/// Whether the limit that `response` describes is at least as near to refusal as ours.
fn is_nearer<B>(response: &Response<B>, our_left: u64, our_reset: u64) -> bool {
    let headers = response.headers();
    let remaining = whole_number(headers, &REMAINING).unwrap_or(u64::MAX);
    let left = match response.extensions().get() {
        Some(&RequestsLeft(of, left)) if of == remaining => left,
        _ => remaining,
    };
    let reset = whole_number(headers, &RESET).unwrap_or(0);
    headers.contains_key(RETRY_AFTER) || (left, Reverse(reset)) <= (our_left, Reverse(our_reset))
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
#[inline(always)]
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
    let last = |digits: usize| HeaderValue::from_static(&DIGITS[end - digits..end]);
    match n {
        ..10 => last(1),
        10..100 => last(2),
        100..1_000 => last(3),
        _ => last(4),
    }
}
